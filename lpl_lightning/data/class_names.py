"""The spelling of class names."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_NO_BREAK_SPACES = "\u00a0\u2007\u202f"
_ZERO_WIDTH = "\u200b\u2060\ufeff"
_PLAIN = str.maketrans(_NO_BREAK_SPACES, " " * len(_NO_BREAK_SPACES), _ZERO_WIDTH)
_SEEMS_NO_CLASS = re.compile(r"(?i)-(1|9+|100)(\.0)?|na|n/a|nan|null|_?(un|not[ _]?)label+ed|todo|tbd")


def plain_name(name: str) -> str:
    r"""Remove differences that cannot be seen: no-break and zero-width spaces, and how accents are stored.

    >>> plain_name("Red\u00a0fox ")
    'Red fox'
    """
    if name.isascii():
        return name.strip()
    return unicodedata.normalize("NFC", name.translate(_PLAIN)).strip()


def same_names(first: Sequence[str], second: Sequence[str]) -> bool:
    """Tell whether two lists name the same classes in the same order."""
    return list(map(plain_name, first)) == list(map(plain_name, second))


def respelled(names: Iterable[str], known: Sequence[str]) -> list[str]:
    r"""Spell each name as ``known`` does, such as a checkpoint's class names. Other names stay as they are.

    >>> respelled(["Red fox", "Hare"], ["Red\u00a0fox"])
    ['Red\xa0fox', 'Hare']
    """
    spellings = {plain_name(name): name for name in known}
    spellings.update({name: name for name in known})
    return [spellings.get(name) or spellings.get(plain_name(name), name) for name in names]


def placeholder_among(names: Sequence[str]) -> str | None:
    """Return a name that often stands for "not labelled yet". -1 beside 1 alone does not: those two are signs."""
    if {name.removesuffix(".0").removeprefix("+") for name in names} == {"-1", "1"}:
        return None
    return next(filter(_SEEMS_NO_CLASS.fullmatch, names), None)


def case_twins(names: Iterable[str]) -> list[list[str]]:
    """Return the sets of names that differ only in case, in spacing, in full-width letters, or as 1 and 1.0 do."""
    alike: dict[str, list[str]] = {}
    for name in names:
        words = unicodedata.normalize("NFKC", name).casefold().split()
        key = " ".join(words).removesuffix(".0")
        alike.setdefault(key, []).append(name)
    return [twins for twins in alike.values() if len(twins) > 1]


def column_key(name: str) -> str:
    """Drop case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())
