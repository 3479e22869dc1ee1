"""Which legacy code pages a text could be in.

charset-normalizer measures how garbled a decoding is. Label files have too few words for that alone, so a decoding
must also give words that some language of its code page could spell.
"""

import re
import unicodedata
from typing import NamedTuple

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
_MOST_MESS = 0.1
_MOST_CELLS = 500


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
