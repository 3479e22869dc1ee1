"""Tables that are not lines of cells: workbooks, Parquet and JSON."""

import hashlib
import io
import json
import os
import re
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

from PIL import Image

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import column_key, plain_name
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.grid import NOT_LABELLED, Export, Grid, Row, as_cell, grid_of_records, names_in_value
from lpl_lightning.readers.text import filled_lines, parse_json, read_bytes
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, explaining, first_line, quietly

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
PARQUET_SUFFIX = ".parquet"
_ROWS_AT_A_TIME = 64
JSON_LINES_SUFFIXES = (".jsonl", ".ndjson")


def sheets_as_csv(path: Path) -> dict[str, str]:
    """Return each visible sheet as CSV text with a line for each row. Formulas give their stored results.

    openpyxl parses with defusedxml, which refuses XML entities.
    """
    import openpyxl

    file = io.BytesIO(read_bytes(path))
    with explaining(Exception, f"{path} is not a readable workbook", "Save it again, or as CSV."):
        _check_unpacked_size(path, file)
        # It warns of styles and extensions, which do not matter here.
        with quietly(), closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
            return {sheet.title: _as_csv(path, sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}


def _check_unpacked_size(path: Path, file: io.BytesIO) -> None:
    """The declared sizes are binding: zipfile stops reading a member there."""
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limit = min(limits.MAX_WORKBOOK_BYTES, limits.MAX_FILE_BYTES)
    if size > limit:
        raise LPLError(f"{path} unpacks to {size:,} bytes, over the limit of {limit:,}. Save the labels as CSV.")


def _as_csv(path: Path, sheet: Any) -> str:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows: list[list[str]] = []
    num_cells = 0
    num_characters = 0
    for values in sheet.iter_rows(values_only=True):
        num_cells += len(values)
        limits.check(path, cells=num_cells, rows=len(rows) + 1)
        cells = [" ".join(as_cell(value).splitlines()) for value in values]
        num_characters += sum(map(len, cells))
        if num_characters > limits.MAX_WORKBOOK_BYTES:  # many cells can share one stored text
            raise LPLError(f"{path} has more text than the limit of {limits.MAX_WORKBOOK_BYTES:,} characters.")
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
    width = max(map(len, rows), default=0)
    limits.check(path, cells=width * len(rows))
    return files.csv_text((cells + [""] * (width - len(cells)) for cells in rows), lineterminator="\n")


def parquet_grid(path: Path) -> Grid:
    """Return the rows. Images in the file are unpacked into the cache, and their cells become those files' paths."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise LPLError(f"Reading {path} needs pyarrow: pip install 'lpl-lightning[parquet]'.") from error
    try:
        with pyarrow.parquet.ParquetFile(str(path)) as file:
            _check_limits(path, file.metadata)
            return _grid(path, file)
    except LPLError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        if getattr(error, "filename", None):  # the cache cannot be written
            raise
        raise LPLError(f"{path} is not a readable Parquet file ({first_line(error)}). Download it again.") from error


def _check_limits(path: Path, metadata: Any) -> None:
    limits.check(path, rows=metadata.num_rows, cells=metadata.num_rows * metadata.num_columns)
    unpacked = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
    limits.check(path, unpacked_bytes=max(unpacked, path.stat().st_size))


def _grid(path: Path, file: Any) -> Grid:
    schema = file.schema_arrow
    packed = [field.name for field in schema if _holds_files(field.type)]
    image = min(packed, key=lambda name: column_key(name) not in column_names.IMAGE, default=None)  # others are masks
    names = [name for name in schema.names if name == image or name not in packed]
    classes = {name: found for name, found in _class_names(schema.metadata).items() if name in names}
    folder = _folder_for(path)
    rows: list[Row] = []
    unpacked = 0
    for batch in file.iter_batches(_ROWS_AT_A_TIME, columns=names):
        unpacked += batch.nbytes  # many rows can share one stored value
        limits.check(path, unpacked_bytes=unpacked)
        for record in batch.to_pylist():
            row = len(rows) + 1
            if image is not None:
                record[image] = _unpacked(record[image], folder, row)
            for name, class_names in classes.items():
                record[name] = _named(record[name], class_names, f"{path} row {row}")
            rows.append((row, [as_cell(record[name]) for name in names]))
    label = next(iter(classes)) if len(classes) == 1 else None
    notes = [f"Unpacked the images of the Parquet files into {folder.parent}."] if folder.is_dir() else []
    return Grid(path, names, lambda: iter(rows), export=Export("Parquet", image=image, label=label, notes=notes))


def _holds_files(kind: Any) -> bool:
    from pyarrow import types

    if types.is_struct(kind):
        return kind.get_field_index("bytes") >= 0
    return types.is_binary(kind) or types.is_large_binary(kind)


def _class_names(metadata: dict[bytes, bytes] | None) -> dict[str, list[str]]:
    """Return the names of each column that Hugging Face calls a ClassLabel, or a list of them."""
    found = {}
    try:
        for column, feature in json.loads((metadata or {})[b"huggingface"])["info"]["features"].items():
            item = feature[0] if isinstance(feature, list) else feature.get("feature", feature)
            if item.get("_type") == "ClassLabel":
                found[column] = list(map(str, item["names"]))
    except (LookupError, ValueError, TypeError, AttributeError, RecursionError):  # the numbers are the classes then
        return {}
    return found


def _named(value: Any, class_names: list[str], place: str) -> Any:
    if isinstance(value, list):
        return [_named(item, class_names, place) for item in value]
    if value is None or value == -1:  # how a test split hides its labels
        return NOT_LABELLED
    if not isinstance(value, int):
        return value
    if not 0 <= value < len(class_names):
        raise LPLError(f"{place} has the label {value}, but the file names {len(class_names)} classes.")
    return class_names[value]


def _folder_for(path: Path) -> Path:
    """Each state of each file has its own folder."""
    state = (str(path.resolve()), *files.state_of(path)[1:])
    return files.cache_dir().absolute() / "parquet" / hashlib.sha256(ascii(state).encode()).hexdigest()[:16]


def _unpacked(cell: Any, folder: Path, row: int) -> str:
    """Return the path of a cell's image. The file is named by its row: a name in the table could point anywhere."""
    content, name = (cell["bytes"], str(cell.get("path") or "")) if isinstance(cell, dict) else (cell, "")
    if not isinstance(content, bytes):
        return name
    target = folder / f"{row}{Path(name).suffix if is_image_name(name) else _suffix_of(content)}"
    if not target.is_file():
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = folder / f".{os.getpid()}"
        unfinished.write_bytes(content)
        unfinished.replace(target)
    return str(target)


def _suffix_of(content: bytes) -> str:
    """What is no image gets any suffix, and is reported with the other bad files."""
    try:
        with Image.open(io.BytesIO(content), formats=("JPEG", "PNG", "TIFF", "WEBP", "BMP", "GIF")) as image:
            suffix = f".{image.format}".lower()
    except Exception:  # decoders raise many types on damaged files
        return ".jpg"
    return suffix if is_image_name(suffix) else ".jpg"


def begins_like_json_table(text: str) -> bool:
    if re.match(r"\s*\[\s*\{", text):
        return True
    first_key = re.match(r'\s*\{\s*"([^"]*)"', text)
    return first_key is not None and is_image_name(first_key.group(1))


def json_grid(path: Path, text: str) -> Grid:
    """Read an object to a line, a list of objects, labels by image, or Label Studio's tasks."""
    if path.suffix.lower() in JSON_LINES_SUFFIXES:
        entries = [(number, parse_json(line, f"{path} row {number}")) for number, line in filled_lines(text)]
    elif isinstance(document := parse_json(text, path), dict):
        labels = {image: own if isinstance(own, dict) else {"label": own} for image, own in document.items()}
        entries = list(enumerate((own | {"image": image} for image, own in labels.items()), 1))
    else:
        entries = list(enumerate(document, 1))
    records = []
    for number, record in entries:
        if not isinstance(record, dict):
            raise LPLError(f'{path} row {number} is not an object such as {{"file_name": "1.jpg", "label": "cat"}}.')
        records.append((number, record_of_task(record, f"{path} task {number}") if is_task(record) else record))
    return grid_of_records(path, records)


def is_task(record: dict[str, Any]) -> bool:
    return isinstance(record.get("data"), dict) and ("annotations" in record or "completions" in record)


def record_of_task(task: dict[str, Any], origin: str) -> dict[str, Any]:
    """Return the task's data, and a column of names for each labelling control. Predictions are not labels.

    Of several annotations the one marked as ground truth counts, or else the last. Skipped ones do not.
    """
    answers: dict[str, list[str]] = {}
    with explaining((TypeError, AttributeError, KeyError), f"{origin} is not laid out as Label Studio exports it"):
        annotations = task.get("annotations") or task.get("completions") or []
        finished = [annotation for annotation in annotations if not annotation.get("was_cancelled")]
        finished.sort(key=lambda annotation: bool(annotation.get("ground_truth")))
        results = finished[-1]["result"] if finished else []
        for result in results:
            names = names_in_value(result.get("value", {}))
            if names is not None:
                answers.setdefault(plain_name(str(result.get("from_name", "label"))), []).extend(names)
    # A column of the imported data must not pass for the labels that were given since.
    data = {f"data.{key}" if key in ("label", "labels") else key: value for key, value in task["data"].items()}
    return data | answers | {"annotation_id": finished[-1].get("id", 0) if finished else None}
