"""Each command's arguments. Nothing slow is imported here, so ``--help`` does not wait for torch."""

import argparse
import inspect
import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

from lpl_lightning.prediction.options import PRIOR_HELP, AnswerOptions, CheckOptions, PredictOptions
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.files import expand
from lpl_lightning.utilities.messages import LPLError, no_such_option

Arguments = dict[str, dict[str, Any]]
"""What ``add_argument`` takes, for each argument. Spaces separate its several flags."""
_CHECKPOINT = "The trained model, such as runs/auto/checkpoints/last.ckpt."
_SWITCH = {"choices": ["true", "false"], "type": str.lower}
_TASKS = ("single_label", "multi_label")

_OF_EACH_TRAINER_COMMAND = {
    "--config -c": "A recipe such as auto, a method such as method/la, or a YAML file. Later ones lie over earlier.",
    "--trainer.default_root_dir": "The folder to write to.",
    "--seed_everything": "The seed; 0 by default.",
    "--weights_only": "false lets a checkpoint that you trust hold any object.",
    "--print_config": "With no value: print all settings, and stop.",
    "--model": "The model's class. --model.NAME sets one of its arguments.",
    "--model.help": "List a class's arguments. After --config, also a part's: --model.perturbation.help LPL.",
    "--data": "The data's class. --data.NAME sets one of its arguments.",
    "--data.help": "List a class's arguments, such as LongTailDataModule's.",
    "--trainer": "Lightning's settings. --trainer.NAME sets one, as in --trainer.devices 2.",
    "--trainer.help": "With no value: list all flags, the Trainer's too.",
}
_OF_SCORING = {"--prior": PRIOR_HELP, "--verbose": "Lightning's flag, which has no effect here."}


def _documented(*classes: type) -> dict[str, str]:
    """Return a flag for each argument in these classes' docstrings."""
    entries = (
        re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", inspect.getdoc(each) or "", re.MULTILINE) for each in classes
    )
    return {f"--{name}": text for own in entries for name, text in own}


def _of_a_trainer_command(texts: dict[str, str]) -> Arguments:
    """LightningCLI parses these commands, so their entries only describe them."""
    texts = texts | _OF_EACH_TRAINER_COMMAND
    return {flags: {"metavar": "VALUE", "help": text.replace("%", "%%")} for flags, text in texts.items()}


def _user_path(text: str) -> Path:
    return Path(text).expanduser()


_OF_LABELLING: Arguments = {
    "folder": {"metavar": "FOLDER", "help": "The images, at any depth."},
    "--labels": {"type": _user_path, "help": "The table of labels; by default FOLDER/labels.csv."},
    "--ckpt_path": {"type": expand, "help": "Review this trained model's answers, the doubtful ones first."},
    "--by": {"metavar": "COLUMN", "help": "Label all images with the same value in this column, or 'folder', at once."},
    "--task": {"choices": _TASKS, "help": "Give multi_label if images can have several labels, and none has yet."},
    "--model.network.name": {
        "dest": "network",
        "metavar": "NAME",
        "help": "The backbone, as for lpl fit. With google/siglip-base-patch16-224, the page can search by words.",
    },
    "--precision": {
        "choices": ("auto", "int8", "float32"),
        "help": "The default, auto, shares its features with --config photos, and the faster int8 with --config auto.",
    },
}
ARGUMENTS: dict[str, Arguments] = {
    "fit": _of_a_trainer_command(
        {
            "--data.root": "The labelled images: a folder with a sub-folder for each class, or a table.",
            "--data.extra_root": "Further labelled images, such as another year's.",
            "--data.test_fraction": "The share of the images to hold out for the test, such as 0.2.",
            "--ckpt_path": "A checkpoint to go on from. last is this run's latest.",
        }
    ),
    "validate": _of_a_trainer_command({"--ckpt_path": _CHECKPOINT, **_OF_SCORING}),
    "test": _of_a_trainer_command(
        {
            "--ckpt_path": _CHECKPOINT,
            "--data.test_root": "Labelled images to test on, in place of the run's test split.",
            **_documented(CheckOptions, AnswerOptions),
            **_OF_SCORING,
        }
    ),
    "predict": _of_a_trainer_command(
        {
            "--ckpt_path": _CHECKPOINT,
            "--data.root": "The images: a folder, or a table that lists them.",
            "--output": "The CSV to write; by default predictions.csv.",
            **_documented(AnswerOptions, PredictOptions),
            "--prior": PRIOR_HELP,
            "--return_predictions": "Lightning's flag, which has no effect here.",
        }
    ),
    "inspect": {
        "path": {"metavar": "PATH", "help": "A folder or label table, or a checkpoint."},
        "--json": {"action": "store_true", "help": "Print JSON, with every class."},
        "--reader": {"help": "The layout's reader, if the wrong one is detected."},
        "--reader.help": {"metavar": "NAME", "help": "List that reader's options."},
        "--task": {"choices": _TASKS, "help": "Whether an image can have several labels, if unclear."},
        "--crops": {"type": bool, "nargs": "?", "const": True, "default": False, "help": "Each box is an example."},
        "--unchecked": {"action": "store_true", "help": "Do not open the image files."},
        "--channels": {"help": "The channels to use, counted from 1, such as 4,1,2."},
        "--intensity_range": {"help": "[LOW,HIGH]: these become black and white."},
        "--contact_sheet": {"metavar": "FILE", "help": "Draw what the network will see, as .png or .jpg."},
        "--table": {"metavar": "FILE", "help": "Write the examples as a CSV, to edit and give as --data.root."},
        "--rename": {"metavar": "FILE", "help": "A table of old and new class names. A blank drops the class."},
    },
    "export": {
        "--ckpt_path": {"required": True, "type": expand, "help": _CHECKPOINT},
        "--output": {"default": "model.onnx", "type": expand, "help": "Ends in .onnx, or in .pt2 for torch.export."},
        "--script": {
            "nargs": "?",
            "const": "true",
            "help": "Also write a script beside the ONNX file, which turns a folder into a CSV without torch.",
            **_SWITCH,
        },
        "--data.root": {
            "dest": "images",
            "help": "Images on which to compare the file with lpl predict. Default: the run's.",
        },
        "--check_images": {"type": int, "default": 200, "help": "How many of them. 0 skips the comparison."},
        "--prior": {"help": PRIOR_HELP},
        "--weights_only": {"help": _OF_EACH_TRAINER_COMMAND["--weights_only"], **_SWITCH},
    },
    "compare": {
        "--config -c": {"action": "append", "required": True, "help": "The recipe; can be repeated."},
        "--methods": {
            "nargs": "+",
            "required": True,
            "help": "Overlays such as ce, la_lpl or my.yaml; a+b stacks two.",
        },
        "--seeds": {"nargs": "+", "type": int, "default": [0, 1, 2], "help": "By default 0 1 2."},
        "--grid": {"action": "append", "default": [], "help": "[METHOD:]FLAG=V1,V2, or a file such as search/paper."},
        "--jobs": {"type": int, "default": 1, "help": "Runs at once."},
        "--output --trainer.default_root_dir": {"type": expand, "help": "By default runs/compare/<recipe>."},
    },
    "report": {
        "folder": {
            "nargs": "+",
            "type": expand,
            "help": "What lpl fit, test or compare wrote. Several runs are compared.",
        },
        "--output": {
            "type": expand,
            "help": "By default report.html in the folder or, for several runs, ./comparison.html.",
        },
        "--no_images --no-images": {
            "action": "store_true",
            "help": "Leave out images and file names, for private data.",
        },
    },
    "label": {
        **_OF_LABELLING,
        "--port": {"type": int, "default": 0, "help": "The port on this computer; by default a free one."},
        "--no_browser --no-browser": {"action": "store_true", "help": "Only print the page's address."},
    },
    "suggest": {
        **_OF_LABELLING,
        "--count": {"type": int, "default": 50, "help": "How many images to list; 50 by default."},
        "--output": {"type": _user_path, "help": "The CSV file to write; by default the list is printed."},
        "--add": {
            "type": _user_path,
            "metavar": "FILE",
            "help": "First copy this file's column label into the labels: an earlier list, predictions, or review.csv.",
        },
    },
}


class Parser(argparse.ArgumentParser):
    """Has one command's arguments, and reports a mistake without the usage text."""

    def __init__(self, command: str, **options: Any) -> None:
        super().__init__(prog=f"lpl {command}", **options)
        for flags, settings in ARGUMENTS[command].items():
            self.add_argument(*flags.split(), **settings)

    def error(self, message: str) -> NoReturn:
        raise LPLError(f"{message}. See {self.prog} --help.")


def parsed(command: str, args: Sequence[str]) -> argparse.Namespace:
    parser = Parser(command)
    return parser.parse_intermixed_args(checked(parser, args))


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
