"""The one place where users' text files are decoded."""

import codecs
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lpl_lightning.data import limits
from lpl_lightning.data.readers.base import option_flags
from lpl_lightning.data.readers.code_pages import decodings
from lpl_lightning.errors import LPLError, first_line, listing

PEEK_BYTES = 2**16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    size = path.stat().st_size
    if size > limits.MAX_FILE_BYTES:
        raise LPLError(f"{path} has {size:,} bytes, over the limit of {limits.MAX_FILE_BYTES:,}. Split it up.")
    return path.read_bytes()


def read_text(path: Path, encoding: str | None = None, *, cure: str = "Save it as UTF-8.") -> str:
    """Decode a file that is Unicode or in the named code page, and make its line ends ``\\n``."""
    return _text_of(path, read_bytes(path), encoding, cure)


def read_label_text(path: Path, notes: list[str], encoding: str | None = None, reader: str | None = None) -> str:
    """Like :func:`read_text`, but take a legacy code page if only one is likely, and say so in ``notes``.

    ``reader`` is the one whose ``encoding`` option a message should offer.
    """
    data = read_bytes(path)
    if encoding is not None or is_unicode(data):
        return _text_of(path, data, encoding, "Save it as UTF-8.")
    found = decodings(data)
    likely = [decoding for decoding in found if decoding.likely]
    if len(likely) == 1:
        code_page, example, _ = likely[0]
        notes.append(f"Took {path} to be in the code page {code_page}, which gives {example!r}.")
        return _text_of(path, data, code_page, "Save it as UTF-8.")
    shown = likely or found
    if not shown:
        return _text_of(path, data, None, "Save it as UTF-8.")
    examples = listing((f"{decoding.example!r} in {decoding.code_page}" for decoding in shown), 6)
    cure = "Save it as UTF-8"
    if reader is not None:
        cure += (
            f", or name the code page that is right, such as: {option_flags(reader, 'encoding', shown[0].code_page)}"
        )
    raise LPLError(f"{path} is not UTF-8, and its code page is unclear. It has {examples}.\n{cure}.")


def is_unicode(data: bytes) -> bool:
    if data.isascii() or _marked_encoding(data) or _unmarked_encoding(data) != "utf-8":
        return True
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def peek_text(path: Path, encoding: str | None = None) -> str:
    """Return the file's beginning as well as it can be decoded, to recognise a format by."""
    with path.open("rb") as file:
        data = file.read(PEEK_BYTES)
    whole_lines = data.rpartition(b"\n")[0] if len(data) == PEEK_BYTES else data
    if encoding is None and not is_unicode(whole_lines):
        encoding = next((decoding.code_page for decoding in decodings(whole_lines)), None)
    text = _decoded(data, _marked_encoding(data) or encoding or _unmarked_encoding(data), "replace")
    return _with_plain_line_ends(text)


def _text_of(path: Path, data: bytes, encoding: str | None, cure: str) -> str:
    encoding = _marked_encoding(data) or encoding or _unmarked_encoding(data)
    try:
        text = _decoded(data, encoding, "strict")
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
        raise LPLError(f"{path} line {line} is not {encoding} text (byte {data[error.start]:#04x}).\n{cure}") from error
    if "\0" in text:
        raise LPLError(f"{path} is not a text file. {cure}")
    text = _with_plain_line_ends(text)
    limits.check_rows(text.count("\n"), path)
    return text


def _with_plain_line_ends(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_json(text: str, origin: object) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise LPLError(f"{origin} is not valid JSON: {first_line(error)}.") from error


def lines_of(text: str) -> Iterator[str]:
    """Yield lines with their ends. Unlike ``splitlines`` it copies nothing ahead and splits at ``\\n`` alone."""
    return (match.group() for match in re.finditer(r".*\n|.+", text))


def filled_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the number and the trimmed text of each line that is not empty."""
    for number, line in enumerate(lines_of(text), 1):
        trimmed = line.strip()
        if trimmed:
            yield number, trimmed


def _decoded(data: bytes, encoding: str, errors: str) -> str:
    try:
        return data.decode(encoding, errors)
    except LookupError as error:
        raise LPLError(f"Unknown encoding {encoding!r}. Use a name such as utf-8 or cp1252.") from error


def _marked_encoding(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _unmarked_encoding(data: bytes) -> str:
    """UTF-16 shows by a zero beside each ASCII character."""
    head = data[:400]
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return encoding
    return "utf-8"
