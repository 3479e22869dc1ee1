"""The right name that is nearest to a mistyped one."""

from collections.abc import Iterable
from difflib import SequenceMatcher

_LEAST_LIKENESS = 0.65
_LEAST_LIKENESS_ELSEWHERE = 0.85


def nearest(typed: str, names: Iterable[str]) -> str | None:
    """Return the most similar name, if any is similar. In a dotted name the last part counts most.

    >>> nearest("--epochs", ["--trainer.max_steps", "--trainer.max_epochs"])
    '--trainer.max_epochs'
    """
    scores = {}
    for name in names:
        if _is_alike(typed, name):
            scores[name] = _likeness(_last_part(typed), _last_part(name)) + _likeness(typed, name)
    return max(scores, key=scores.__getitem__, default=None)


def did_you_mean(typed: str, names: Iterable[str], otherwise: str) -> str:
    """Return the sentence that suggests the nearest name, or ``otherwise``."""
    name = nearest(typed, names)
    return otherwise if name is None else f"Did you mean {name}?"


def _is_alike(typed: str, name: str) -> bool:
    typed_end = _last_part(typed)
    name_end = _last_part(name)
    if len(typed_end) > 2 and name_end.startswith(typed_end):
        return True
    typed_owner = typed.rpartition(".")[0]
    is_elsewhere = typed_owner not in ("", name.rpartition(".")[0])
    least = _LEAST_LIKENESS_ELSEWHERE if is_elsewhere else _LEAST_LIKENESS
    return _likeness(typed_end, name_end) >= least


def _last_part(name: str) -> str:
    return name.lstrip("-").rpartition(".")[2]


def _likeness(first: str, second: str) -> float:
    return SequenceMatcher(None, first.lower(), second.lower()).ratio()
