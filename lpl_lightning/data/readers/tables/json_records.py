"""JSON that is a table: a list of objects, an object to a line, or an object from each image to its labels."""

import re
from pathlib import Path

from lpl_lightning.data.images import is_image_name
from lpl_lightning.data.readers.tables.grid import Grid, grid_of_records
from lpl_lightning.data.readers.tables.label_studio import is_task, record_of_task
from lpl_lightning.data.readers.text import filled_lines, parse_json
from lpl_lightning.errors import LPLError

JSON_LINES_SUFFIXES = (".jsonl", ".ndjson")


def begins_like_json_table(text: str) -> bool:
    if re.match(r"\s*\[\s*\{", text):
        return True
    first_key = re.match(r'\s*\{\s*"([^"]*)"', text)
    return first_key is not None and is_image_name(first_key.group(1))


def json_grid(path: Path, text: str) -> Grid:
    document = parse_json(text, path)
    if isinstance(document, dict):
        document = [_record_of(image, labels) for image, labels in document.items()]
    records = []
    for number, record in enumerate(document, 1):
        if not isinstance(record, dict):
            raise LPLError(f"{path} entry {number} is not an object like those before it.")
        if is_task(record):
            record = record_of_task(record, f"{path} task {number}")
        records.append((number, record))
    return grid_of_records(path, records)


def json_lines_grid(path: Path, text: str) -> Grid:
    records = []
    for number, line in filled_lines(text):
        record = parse_json(line, f"{path} row {number}")
        if not isinstance(record, dict):
            raise LPLError(f'{path} row {number} is not an object such as {{"file_name": "1.jpg", "label": "cat"}}.')
        records.append((number, record))
    return grid_of_records(path, records)


def _record_of(image: str, labels: object) -> dict[str, object]:
    if isinstance(labels, dict):
        return labels | {"image": image}
    return {"image": image, "label": labels}
