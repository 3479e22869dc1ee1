"""Bad input as a line or two on the terminal."""

import argparse
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from lpl_lightning.cli.suggestions import did_you_mean
from lpl_lightning.errors import LPLError, first_line

_END_OF_OUR_TRACEBACK = re.compile(r"^lpl_lightning\.[\w.]*Error: (.*)\Z", re.DOTALL | re.MULTILINE)


class Parser(argparse.ArgumentParser):
    """Reports a mistake without the usage text, and a mistyped flag with the nearest right one."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.flags: list[str] = []
        super().__init__(*args, **kwargs)

    def add_argument(self, *args: Any, **kwargs: Any) -> argparse.Action:
        action = super().add_argument(*args, **kwargs)
        self.flags.extend(action.option_strings)
        return action

    def refuse_unknown_flags(self, args: Sequence[str], also_known: Sequence[str] = ()) -> None:
        """Refuse what is neither a flag, the beginning of one, nor under one of ``also_known``, as ``--data.root``."""
        for word in args:
            flag = word.partition("=")[0]
            if flag == "--":
                return
            if not re.match(r"--\w", flag) or flag.partition(".")[0] in also_known:
                continue
            is_abbreviation = self.allow_abbrev and any(known.startswith(flag) for known in self.flags)
            if flag in self.flags or is_abbreviation:
                continue
            cure = did_you_mean(flag, [*self.flags, *also_known], f"See {self.prog} --help.")
            raise LPLError(f"There is no option {flag}. {cure}")

    def error(self, message: str) -> NoReturn:
        raise LPLError(f"{message}. See {self.prog} --help.")


@contextmanager
def short_messages() -> Iterator[None]:
    """Turn bad input into an exit status of 1 with a short message. A fault of the program keeps its traceback."""
    try:
        yield
    except BrokenPipeError:
        sys.exit(1)
    except Exception as error:
        message = explain(error)
        if message is None:
            raise
        print(f"lpl: error: {message}", file=sys.stderr)
        sys.exit(1)


def explain(error: BaseException) -> str | None:
    """Return the message for an error that comes from the input, and None for any other."""
    sent = _END_OF_OUR_TRACEBACK.search(str(error))  # a loader's worker or a spawned process sends all of it as text
    if sent:
        return sent[1].strip()
    for cause in _causes(error):
        if isinstance(cause, LPLError):
            return str(cause)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}." if error.filename else f"{error.strerror}."
    if isinstance(error, argparse.ArgumentError):
        return briefly(error)
    return None


def briefly(error: BaseException) -> str:
    """Put another library's error in one line: how it begins, and what first caused it."""
    beginning = " ".join(str(error).split())[:300]
    origin = first_line(_causes(error)[-1])
    if error.__cause__ is None or "\n" not in str(error):
        return beginning
    heading = first_line(error)
    if heading.endswith(":"):
        return f"{heading} {origin}"
    return origin


def _causes(error: BaseException) -> list[BaseException]:
    chain = [error]
    while chain[-1].__cause__ is not None and chain[-1].__cause__ not in chain:
        chain.append(chain[-1].__cause__)
    return chain
