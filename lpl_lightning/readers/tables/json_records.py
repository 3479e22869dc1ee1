"""JSON that is a table: a list of objects, an object to a line, labels by image, or Label Studio's tasks."""

import re
from pathlib import Path
from typing import Any

from lpl_lightning.data.class_names import plain_name
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.tables.grid import Grid, grid_of_records
from lpl_lightning.readers.text import filled_lines, parse_json
from lpl_lightning.utilities.errors import LPLError, first_line

JSON_LINES_SUFFIXES = (".jsonl", ".ndjson")
_OTHER_LABEL_KEYS = ("choices", "taxonomy", "label", "categories", "category")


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


def is_task(record: dict[str, Any]) -> bool:
    return isinstance(record.get("data"), dict) and ("annotations" in record or "completions" in record)


def record_of_task(task: dict[str, Any], origin: str) -> dict[str, Any]:
    """Return the task's data, and a column of names for each labelling control. Predictions are not labels.

    Of several annotations the one marked as ground truth counts, or else the last. Skipped ones do not.
    """
    answers: dict[str, list[str]] = {}
    try:
        annotations = task.get("annotations") or task.get("completions") or []
        finished = [annotation for annotation in annotations if not annotation.get("was_cancelled")]
        finished.sort(key=lambda annotation: bool(annotation.get("ground_truth")))
        results = finished[-1]["result"] if finished else []
        for result in results:
            names = names_in_value(result.get("value", {}))
            if names is not None:
                answers.setdefault(plain_name(str(result.get("from_name", "label"))), []).extend(names)
    except (TypeError, AttributeError, KeyError) as error:
        raise LPLError(f"{origin} is not laid out as Label Studio exports it: {first_line(error)}.") from error
    # A column of the imported data must not pass for the labels that were given since.
    data = {f"data.{key}" if key in ("label", "labels") else key: value for key, value in task["data"].items()}
    return data | answers | {"annotation_id": finished[-1].get("id", 0) if finished else None}


def names_in_value(value: dict[str, Any]) -> list[str] | None:
    """Return the names in a value such as ``{"choices": ["Fox"]}``, or None if it is of a kind that has none.

    >>> names_in_value({"x": 3, "rectanglelabels": ["Fox"]}), names_in_value({"taxonomy": [["Animal", "Hare"]]})
    (['Fox'], ['Animal/Hare'])
    """
    for key, items in value.items():
        if key in _OTHER_LABEL_KEYS or key.endswith("labels"):
            items = items if isinstance(items, list) else [items]
            return ["/".join(map(str, item)) if isinstance(item, list) else str(item) for item in items]
    return None
