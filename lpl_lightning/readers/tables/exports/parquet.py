"""Parquet tables. Those of Hugging Face hold the image files themselves, and number their classes."""

import hashlib
import io
import json
import os
from pathlib import Path
from typing import Any

from PIL import Image

from lpl_lightning.data import limits
from lpl_lightning.data.class_names import column_key
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.grid import NOT_LABELLED, Export, Grid, Row, as_cell
from lpl_lightning.utilities.errors import LPLError, first_line
from lpl_lightning.utilities.files import cache_dir

PARQUET_SUFFIX = ".parquet"
_ROWS_AT_A_TIME = 64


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
    status = path.stat()
    state = (str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return cache_dir().absolute() / "parquet" / hashlib.sha256(ascii(state).encode()).hexdigest()[:16]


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
