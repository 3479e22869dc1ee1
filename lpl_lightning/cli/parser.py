"""The parser of the commands that need no Trainer."""

import argparse
import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NoReturn

from lpl_lightning.cli.arguments import add_arguments
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.messages import LPLError, no_such_option


class Parser(argparse.ArgumentParser):
    """Reports a mistake without the usage text."""

    def error(self, message: str) -> NoReturn:
        raise LPLError(f"{message}. See {self.prog} --help.")


def parser_of(command: str, **options: Any) -> Parser:
    parser = Parser(prog=f"lpl {command}", **options)
    add_arguments(command, parser.add_argument)
    return parser


def checked(parser: argparse.ArgumentParser, args: Sequence[str], also_known: Sequence[str] = ()) -> Sequence[str]:
    """Return the arguments, or refuse a mistyped flag with the nearest right one.

    A flag may be the beginning of one of the parser's, or lie under one of them or of ``also_known``.
    """
    known = [*compat.flags_of(parser), *also_known]
    for flag in (word.partition("=")[0] for word in takewhile("--".__ne__, args) if re.match(r"--\w", word)):
        is_abbreviation = parser.allow_abbrev and any(name.startswith(flag) for name in known)
        if not (is_abbreviation or flag in known or flag.partition(".")[0] in known):
            raise LPLError(no_such_option(flag, known, f"See {parser.prog} --help."))
    return args
