"""Choosing the command. Its module is imported only then, so ``--help`` and ``--version`` do not wait for torch."""

import gc
import importlib
import sys
import textwrap
from collections.abc import Sequence
from types import ModuleType

from lpl_lightning.cli.arguments import Parser
from lpl_lightning.runs.console import short_messages, without_chatter
from lpl_lightning.runs.shipped import shipped_names
from lpl_lightning.utilities.messages import LPLError, did_you_mean, listing, never_fail_on_encoding, show
from lpl_lightning.version import __version__

_COMMANDS = {
    "fit": "Train, then test. On your own images: lpl fit --config auto --data.root FOLDER",
    "validate": "Score a checkpoint on the validation split.",
    "test": "Score a checkpoint on the test split, or on --data.test_root.",
    "predict": "Write a CSV of a checkpoint's predictions for the images in --data.root.",
    "export": "Write a checkpoint as ONNX or a torch.export program, to run without this library.",
    "inspect": "Show the classes, splits and bad files of a folder or table, or describe a checkpoint.",
    "label": "Label a folder of images in the browser, starting with those that help most.",
    "suggest": "List the images of a folder to label next.",
    "compare": "Train a recipe with several methods, seeds or settings, and compare. It takes fit's flags too.",
    "report": "Make an HTML page of a run, or one that compares several.",
}
_TRAINER_COMMANDS = ("fit", "validate", "test", "predict")
_LABELLING_COMMANDS = ("label", "suggest")  # each of the others is `run` in the module of its name
_FIRST_RECIPES = ("auto", "photos", "quickstart")


def main(args: Sequence[str] | None = None) -> None:
    """Run ``lpl`` with these arguments, or with those of the command line."""
    if args is None:
        args = sys.argv[1:]
    command, *rest = args or ["--help"]
    never_fail_on_encoding()
    with short_messages(), without_chatter():
        if command in ("-h", "--help"):
            show(_help())
        elif command == "--version":
            show(__version__)
        elif command in _COMMANDS and not {"-h", "--help"}.isdisjoint(rest):
            usage = "%(prog)s [FLAG VALUE ...]" if command in _TRAINER_COMMANDS else None
            Parser(command, description=_COMMANDS[command], usage=usage).parse_args(["--help"])
        elif command in _COMMANDS:
            _run(command, rest)
        else:
            cure = did_you_mean(command, [*_COMMANDS, "--help", "--version"], f"Use one of {listing(_COMMANDS)}.")
            raise LPLError(f"There is no command {command!r}. {cure}")


def _run(command: str, args: list[str]) -> None:
    if command in _TRAINER_COMMANDS:
        commands = _import_quickly("lpl_lightning.runs.commands")
        commands.run(command, commands.CommandLine.split(args))
    elif command in _LABELLING_COMMANDS:
        getattr(_import_quickly("lpl_lightning.cli.labelling"), f"{command}_command")(args)
    else:
        _import_quickly(f"lpl_lightning.cli.{command}").run(args)


def _import_quickly(name: str) -> ModuleType:
    """The libraries' objects live for ever, and searching them for garbage while they load only costs time."""
    if "torch" in sys.modules or not gc.isenabled():  # we are a guest in another program
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _help() -> str:
    commands = "\n".join(f"  {name:<10}{purpose}" for name, purpose in _COMMANDS.items())
    names = shipped_names()
    recipes = [name for name in names if "/" not in name]
    recipes.sort(key=lambda name: not name.startswith(_FIRST_RECIPES))
    overlays = [name for name in names if name.startswith("method/")]
    sections = [
        "usage: lpl COMMAND [--help] ...",
        f"commands:\n{commands}",
        f"recipes for --config (for your own images, start with auto):\n{_paragraph(recipes)}",
        f"methods, to add to a recipe with a second --config:\n{_paragraph(overlays)}",
    ]
    return "\n\n".join(sections)


def _paragraph(names: list[str]) -> str:
    return textwrap.fill(", ".join(names), 100, initial_indent="  ", subsequent_indent="  ")
