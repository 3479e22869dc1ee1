"""The one place where users' text files are decoded, also those in a legacy code page."""

import codecs
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from lpl_lightning.data import limits
from lpl_lightning.readers.survey import option_flags
from lpl_lightning.utilities.messages import LPLError, explaining, listing

PEEK_BYTES = 2**16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = ("äöüß", "àâæçéèêëîïôœùûüÿ", "áéíóúüñ", "áàâãçéêíóôõú", "àèéìòù", "åäöé", "æøåé")
# The letters beyond ASCII of each language that uses the code page. Western Windows is never ruled out by them.
_LATIN_PAGES = {
    "cp1252": (),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "cp1254": ("âçğıîöşûüi̇",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž", "äõöüšž"),
    "mac_roman": _WESTERN,
    "cp850": _WESTERN,
}
_OTHER_PAGES = {
    "cp1251": ("CYRILLIC",),
    "cp1253": ("GREEK",),
    "cp1255": ("HEBREW",),
    "cp1256": ("ARABIC",),
    "cp874": ("THAI",),
    "cp932": ("CJK", "HIRAGANA", "KATAKANA", "KATAKANA-HIRAGANA", "IDEOGRAPHIC"),
    "gbk": ("CJK",),
    "cp949": ("HANGUL",),
    "cp950": ("CJK",),
}
_PUNCTUATION = "\u00a0\u3000–—‘’“”„«»…°×·€£©®™µ、。，（）・"
_WHOLE_LINES = re.compile(r"(?s).{1,16384}[^\n]*\n?")
_MOST_MESS = 0.1
_MOST_CELLS = 500


def read_bytes(path: Path) -> bytes:
    size = path.stat().st_size
    if size > limits.MAX_FILE_BYTES:
        raise LPLError(f"{path} has {size:,} bytes, over the limit of {limits.MAX_FILE_BYTES:,}. Split it up.")
    return path.read_bytes()


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decode a file that is Unicode or in the named code page, and make its line ends ``\\n``."""
    return _text_of(path, read_bytes(path), encoding)


def read_label_text(path: Path, notes: list[str], encoding: str | None = None, reader: str | None = None) -> str:
    """Like :func:`read_text`, but take a legacy code page if only one is likely, and say so in ``notes``.

    ``reader`` is the one whose ``encoding`` option a message should offer.
    """
    data = read_bytes(path)
    found = [] if encoding is not None or is_unicode(data) else decodings(data)
    likely = [decoding for decoding in found if decoding.likely]
    if len(likely) == 1:
        encoding = likely[0].code_page
        notes.append(f"Took {path} to be in the code page {encoding}, which gives {likely[0].example!r}.")
    elif found:
        examples = listing((f"{decoding.example!r} in {decoding.code_page}" for decoding in likely or found), 6)
        option = reader and option_flags(reader, "encoding", found[0].code_page)
        cure = f", or name the code page that is right, such as: {option}" if option else ""
        raise LPLError(
            f"{path} is not UTF-8, and its code page is unclear. It has {examples}.\nSave it as UTF-8{cure}."
        )
    return _text_of(path, data, encoding)


def _text_of(path: Path, data: bytes, encoding: str | None) -> str:
    encoding = _marked_encoding(data) or encoding or _unmarked_encoding(data)
    try:
        text = _with_plain_line_ends(_decoded(data, encoding, "strict"))
    except UnicodeDecodeError as error:
        line = len(data[: error.start + 1].splitlines())
        found = f"{path} line {line} is not {encoding} text (byte {data[error.start]:#04x})."
        raise LPLError(f"{found}\nSave it as UTF-8.") from error
    if "\0" in text:
        raise LPLError(f"{path} is not a text file. Save it as UTF-8.")
    limits.check(path, rows=text.count("\n"))
    return text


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


def _with_plain_line_ends(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_json(text: str, origin: object) -> Any:
    with explaining((ValueError, RecursionError), f"{origin} is not valid JSON"):
        return json.loads(text)


def lines_of(text: str) -> Iterator[str]:
    """Yield lines with their ends. Unlike ``splitlines`` it copies little ahead and splits at ``\\n`` alone."""
    for block in _WHOLE_LINES.finditer(text):
        yield from io.StringIO(block.group(), newline="\n")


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


class Decoding(NamedTuple):
    code_page: str
    example: str
    likely: bool


def decodings(data: bytes) -> list[Decoding]:
    """Return the different ways to read the text, the likely ones first. Damaged UTF-8 has none."""
    cells = _cells_beyond_ascii(data)
    if not cells or 3 * sum(map(_is_utf8, cells)) > len(cells):
        return []
    sample = b"\n".join(cells)
    found: dict[str, Decoding] = {}
    for code_page in (*_LATIN_PAGES, *_OTHER_PAGES):
        try:
            text = sample.decode(code_page)
        except UnicodeDecodeError:
            continue
        likely = _is_likely(text, sample, code_page)
        if text not in found or (likely and not found[text].likely):
            found[text] = Decoding(code_page, _example(text), likely)
    return sorted(found.values(), key=lambda decoding: not decoding.likely)


def _cells_beyond_ascii(data: bytes) -> list[bytes]:
    cells: dict[bytes, None] = {}
    for match in re.finditer(rb'[^\r\n\t,;"]+', data):
        if not match.group().isascii():
            cells[match.group()] = None
            if len(cells) == _MOST_CELLS:
                break
    return list(cells)


def _is_utf8(cell: bytes) -> bool:
    return "\ufffd" not in cell.decode("utf-8", "replace")


def _example(text: str) -> str:
    """Return the short cell that has most characters beyond ASCII."""
    cells = [cell.strip()[:30] for cell in text.split("\n")]
    return max(cells, key=lambda cell: sum(not character.isascii() for character in cell))


def _is_likely(text: str, sample: bytes, code_page: str) -> bool:
    special = {character for character in text if not character.isascii()} - set(_PUNCTUATION)
    if not all(unicodedata.category(character) in ("Lu", "Ll", "Lo", "Lm", "Mn") for character in special):
        return False
    words = [word for word in _words(text) if not word.isascii()]
    if any(map(_has_odd_capital, words)):
        return False
    if code_page in _LATIN_PAGES:
        return _is_latin(special, words, sample, code_page)
    if not special or not all(_script(character) in _OTHER_PAGES[code_page] for character in special):
        return False
    if 2 * sum(bool(re.search("[A-Za-z]", word)) for word in words) > len(words):
        return False
    return _is_tidy(sample, code_page)


def _words(text: str) -> list[str]:
    """A vowel sign is no letter, but part of its word: what is ö in cp1252 is one in the Arabic code page."""
    return "".join(character if unicodedata.category(character)[0] in "LM" else " " for character in text).split()


def _is_latin(special: set[str], words: list[str], sample: bytes, code_page: str) -> bool:
    if not all(_script(character) == "LATIN" for character in special):
        return False
    if any(len(word) > 3 and not re.search("[A-Za-z]", word) for word in words):
        return False
    if code_page in ("mac_roman", "cp850") and not re.search(rb"[\x80-\x9f]", sample):  # where their letters lie
        return False
    alphabets = _LATIN_PAGES[code_page]
    letters = set("".join(special).lower())
    return not alphabets or any(letters.issubset(alphabet) for alphabet in alphabets)


def _script(character: str) -> str:
    return unicodedata.name(character, "?").split()[0]


def _has_odd_capital(word: str) -> bool:
    """Tell whether a capital beyond ASCII stands inside a word of small letters."""
    has_small_letters = any(letter.islower() and letter != "ß" for letter in word)
    return has_small_letters and any(letter.isupper() and not letter.isascii() for letter in word[1:])


def _is_tidy(sample: bytes, code_page: str) -> bool:
    from charset_normalizer import from_bytes

    match = from_bytes(sample, cp_isolation=[code_page], preemptive_behaviour=False, enable_fallback=False).best()
    return match is not None and match.chaos <= _MOST_MESS
