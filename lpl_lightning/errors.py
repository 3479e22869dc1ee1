"""The error that bad input raises, and the checks that many constructors share."""

import math
from collections.abc import Iterable
from itertools import islice


class LPLError(ValueError):
    """Bad input. The message names the cause and the cure; the command line prints it without a traceback."""


def check_range(name: str, value: float, low: float = 0, high: float = math.inf, *, open_low: bool = False) -> None:
    """Refuse a number that is not finite or lies outside ``[low, high]``."""
    inside = math.isfinite(value) and low <= value <= high
    if not inside or (open_low and value == low):
        wanted = f"above {low}" if open_low else f"at least {low}"
        if high != math.inf:
            wanted += f" and at most {high}"
        raise LPLError(f"{name} must be {wanted}, not {value}.")


def check_choice(name: str, value: object, *choices: object) -> None:
    """Refuse a value that is not among ``choices``."""
    if value not in choices:
        raise LPLError(f"{name} must be one of {listing(map(repr, choices))}, not {value!r}.")


def listing(items: Iterable[object], most: int = 10, separator: str = ", ") -> str:
    """Join the first few items for a message, and count the rest."""
    remaining = iter(items)
    shown = separator.join(str(item) for item in islice(remaining, most))
    rest = sum(1 for _ in remaining)
    return f"{shown} and {rest} more" if rest else shown


def first_line(error: BaseException) -> str:
    """Shorten another library's error so that it fits inside one of our messages."""
    lines = str(error).strip().splitlines()
    if not lines:
        return type(error).__name__
    return lines[0][:200]
