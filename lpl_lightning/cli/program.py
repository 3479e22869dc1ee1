"""Choosing the sub-command."""

import sys
import textwrap
from collections.abc import Sequence

from lpl_lightning.cli import compare, inspect, lightning_cli, report
from lpl_lightning.cli.configs import shipped_names
from lpl_lightning.cli.messages import short_messages
from lpl_lightning.errors import LPLError, listing
from lpl_lightning.version import __version__

_COMMANDS = {
    "fit": "Train, then test. Try: lpl fit --config quickstart",
    "validate": "Score a checkpoint on the validation split.",
    "test": "Score a checkpoint on the test split, or on --data.test_root.",
    "predict": "Write a CSV of a checkpoint's predictions for the images in --data.root.",
    "inspect": "Show what is read from a folder or table.",
    "compare": "Run a recipe over methods, seeds and grids, and tabulate the results.",
    "report": "Make an HTML page of a run or a comparison.",
}
_OWN_PARSERS = {"inspect": inspect.run, "compare": compare.run, "report": report.run}


def main(args: Sequence[str] | None = None) -> None:
    """Run ``lpl`` with these arguments, or with those of the command line."""
    command, *rest = list(sys.argv[1:] if args is None else args) or ["--help"]
    with short_messages():
        if command in ("-h", "--help"):
            print(_help())
        elif command == "--version":
            print(__version__)
        elif command in _OWN_PARSERS:
            _OWN_PARSERS[command](rest)
        elif command in _COMMANDS:
            lightning_cli.run(command, rest)
        else:
            raise LPLError(f"There is no command {command!r}. Start with one of {listing(_COMMANDS)}.")


def _help() -> str:
    commands = "\n".join(f"  {name:<10}{purpose}" for name, purpose in _COMMANDS.items())
    names = [name for name in shipped_names() if not name.startswith(("base/", "search/"))]
    groups = {"recipes": [n for n in names if "/" not in n], "overlays": [n for n in names if "/" in n]}
    configs = "\n\n".join(
        f"{title} for --config:\n" + textwrap.fill(", ".join(group), 100, initial_indent="  ", subsequent_indent="  ")
        for title, group in groups.items()
    )
    return f"usage: lpl COMMAND [--help] ...\n\ncommands:\n{commands}\n\n{configs}"
