"""The one place where users' text files are decoded."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from lpl_lightning.data import limits
from lpl_lightning.errors import LPLError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    if (size := path.stat().st_size) > limits.MAX_FILE_BYTES:
        raise LPLError(f"{path} has {size:,} bytes, over the limit of {limits.MAX_FILE_BYTES:,}. Split it up.")
    return path.read_bytes()


def read_text(path: Path, encoding: str | None = None, *, cure: str = "Save it as UTF-8.") -> str:
    """Decode a file and make its line ends ``\\n``.

    Unicode is recognised. A legacy code page cannot be told from the others, so it has to be named.
    """
    data = read_bytes(path)
    encoding = _marked_encoding(data) or encoding or _unmarked_encoding(data)
    try:
        text = _decoded(data, encoding, "strict")
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
        raise LPLError(f"{path} line {line} is not {encoding} text (byte {data[error.start]:#04x}).\n{cure}") from error
    if "\0" in text:
        raise LPLError(f"{path} is not a text file. {cure}")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > limits.MAX_ROWS:
        raise LPLError(f"{path} has more than {limits.MAX_ROWS:,} rows, the limit.")
    return text


def peek_text(path: Path, encoding: str | None = None) -> str:
    """Return the file's beginning as well as it can be decoded, to recognise a format by."""
    with path.open("rb") as file:
        data = file.read(2**16)
    text = _decoded(data, _marked_encoding(data) or encoding or _unmarked_encoding(data), "replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def lines_of(text: str) -> Iterator[str]:
    """Yield lines with their ends. Unlike ``splitlines`` it copies nothing ahead and splits at ``\\n`` alone."""
    return (match.group() for match in re.finditer(r".*\n|.+", text))


def filled_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the number and the trimmed text of each line that is not empty."""
    return ((number, trimmed) for number, line in enumerate(lines_of(text), 1) if (trimmed := line.strip()))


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
