"""JSON Lines, such as Hugging Face's ``metadata.jsonl``: one object to a line."""

from pathlib import Path

from lpl_lightning.data.readers.tables.grid import Grid, grid_of_records
from lpl_lightning.data.readers.text import filled_lines, parse_json
from lpl_lightning.errors import LPLError

JSON_LINES_SUFFIXES = (".jsonl", ".ndjson")


def json_lines_grid(path: Path, text: str) -> Grid:
    records = []
    for number, line in filled_lines(text):
        record = parse_json(line, f"{path} row {number}")
        if not isinstance(record, dict):
            raise LPLError(f'{path} row {number} is not an object such as {{"file_name": "1.jpg", "label": "cat"}}.')
        records.append((number, record))
    return grid_of_records(path, records)
