"""Each command's arguments. Nothing slow is imported here, so ``--help`` does not wait for torch."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lpl_lightning.prediction.options import PRIOR_HELP, AnswerOptions, CheckOptions, PredictOptions
from lpl_lightning.utilities.files import expand

Add = Callable[..., object]
"""A parser's ``add_argument``."""
_CHECKPOINT = "The trained model, such as runs/auto/checkpoints/last.ckpt."
_SWITCH: dict[str, Any] = {"choices": ["true", "false"], "type": str.lower}

# The Trainer's commands are parsed by LightningCLI. These entries only describe them.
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


_OF_TRAINER_COMMANDS = {
    "fit": {
        "--data.root": "The labelled images: a folder with a sub-folder for each class, or a table.",
        "--data.extra_root": "Further labelled images, such as another year's.",
        "--data.test_fraction": "The share of the images to hold out for the test, such as 0.2.",
        "--ckpt_path": "A checkpoint to go on from. last is this run's latest.",
    },
    "validate": {"--ckpt_path": _CHECKPOINT, **_OF_SCORING},
    "test": {
        "--ckpt_path": _CHECKPOINT,
        "--data.test_root": "Labelled images to test on, in place of the run's test split.",
        **_documented(CheckOptions, AnswerOptions),
        **_OF_SCORING,
    },
    "predict": {
        "--ckpt_path": _CHECKPOINT,
        "--data.root": "The images: a folder, or a table that lists them.",
        "--output": "The CSV to write; by default predictions.csv.",
        **_documented(AnswerOptions, PredictOptions),
        "--prior": PRIOR_HELP,
        "--return_predictions": "Lightning's flag, which has no effect here.",
    },
}


def add_arguments(command: str, add: Add) -> None:
    if command not in _OF_TRAINER_COMMANDS:
        globals()[f"of_{command}"](add)
        return
    for flags, text in (_OF_TRAINER_COMMANDS[command] | _OF_EACH_TRAINER_COMMAND).items():
        add(*flags.split(), metavar="VALUE", help=text.replace("%", "%%"))


def of_inspect(add: Add, *, reader: Any = str, channels: Any = str, pair: Any = str) -> None:
    add("path", metavar="PATH", help="A folder or label table, or a checkpoint.")
    add("--json", action="store_true", help="Print JSON, with every class.")
    add("--reader", type=reader, help="The layout's reader, if the wrong one is detected.")
    if reader is str:
        add("--reader.help", metavar="READER", help="List a reader's options, such as LabelTable's.")
    add("--task", choices=("single_label", "multi_label"), help="Whether an image can have several labels, if unclear.")
    add("--crops", type=bool, nargs="?", const=True, default=False, help="Each box is an example.")
    add("--unchecked", action="store_true", help="Do not open the image files.")
    add("--channels", type=channels, help="The channels to use, counted from 1, such as 4,1,2.")
    add("--intensity_range", type=pair, help="[LOW,HIGH]: these become black and white.")
    add("--contact_sheet", metavar="FILE", help="Draw what the network will see, as .png or .jpg.")
    add("--table", metavar="FILE", help="Write the examples as a CSV, to edit and give as --data.root.")
    add("--rename", metavar="FILE", help="A table of old and new class names. A blank drops the class.")


def of_export(add: Add) -> None:
    add("--ckpt_path", required=True, type=expand, help=_CHECKPOINT)
    add("--output", default="model.onnx", type=expand, help="Ends in .onnx, or in .pt2 for torch.export.")
    add(
        "--script",
        nargs="?",
        const="true",
        help="Also write a script beside the ONNX file, which turns a folder into a CSV without torch.",
        **_SWITCH,
    )
    add("--data.root", dest="images", help="Images on which to compare the file with lpl predict. Default: the run's.")
    add("--check_images", type=int, default=200, help="How many of them. 0 skips the comparison.")
    add("--prior", help=PRIOR_HELP)
    add("--weights_only", help=_OF_EACH_TRAINER_COMMAND["--weights_only"], **_SWITCH)


def of_compare(add: Add) -> None:
    add("--config", "-c", action="append", required=True, help="The recipe; can be repeated.")
    add("--methods", nargs="+", required=True, help="Overlays such as ce, la_lpl or my.yaml; a+b stacks two.")
    add("--seeds", nargs="+", type=int, default=[0, 1, 2], help="By default 0 1 2.")
    add("--grid", action="append", default=[], help="[METHOD:]FLAG=V1,V2, or a file such as search/paper.")
    add("--jobs", type=int, default=1, help="Runs at once.")
    add("--output", "--trainer.default_root_dir", type=expand, help="By default runs/compare/<recipe>.")


def of_report(add: Add) -> None:
    add("folder", nargs="+", type=expand, help="What lpl fit, test or compare wrote. Several runs are compared.")
    add("--output", type=expand, help="By default report.html in the folder or, for several runs, ./comparison.html.")
    add("--no_images", "--no-images", action="store_true", help="Leave out images and file names, for private data.")


def of_label(add: Add) -> None:
    _of_a_pool(add)
    add("--port", type=int, default=0, help="The port on this computer; by default a free one.")
    add("--no_browser", "--no-browser", action="store_true", help="Only print the page's address.")


def of_suggest(add: Add) -> None:
    _of_a_pool(add)
    add("--count", type=int, default=50, help="How many images to list; 50 by default.")
    add("--output", type=_user_path, help="The CSV file to write; by default the list is printed.")
    add(
        "--add",
        type=_user_path,
        metavar="FILE",
        help="First copy this file's column label into the labels: an earlier list, predictions, or review.csv.",
    )


def _of_a_pool(add: Add) -> None:
    add("folder", metavar="FOLDER", help="The images, at any depth.")
    add("--labels", type=_user_path, help="The table of labels; by default FOLDER/labels.csv.")
    add("--ckpt_path", type=expand, help="Review this trained model's answers, the doubtful ones first.")
    add("--by", metavar="COLUMN", help="Label all images with the same value in this column, or 'folder', at once.")
    add(
        "--task",
        choices=("single_label", "multi_label"),
        help="Give multi_label if images can have several labels, and none has yet.",
    )
    add(
        "--model.network.name",
        dest="network",
        metavar="NAME",
        help="The backbone, as for lpl fit. With google/siglip-base-patch16-224, the page can search by words.",
    )
    add(
        "--precision",
        choices=("auto", "int8", "float32"),
        help="The default, auto, shares its features with --config photos, and the faster int8 with --config auto.",
    )


def _user_path(text: str) -> Path:
    return Path(text).expanduser()
