"""``lpl compare``."""

from collections.abc import Sequence

from lpl_lightning.cli.arguments import Parser, checked
from lpl_lightning.runs.comparison import Comparison, settings_by_method
from lpl_lightning.runs.configs import CommandLine, value_at
from lpl_lightning.runs.trials import is_in_memory
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, check_range

_FLAGS_OF_FIT = ("--model", "--data", "--trainer", "--weights_only", "--seed_everything", "--ckpt_path")


def run(args: Sequence[str]) -> None:
    parser = Parser("compare", allow_abbrev=False)
    options, flags = parser.parse_known_args(checked(parser, args, _FLAGS_OF_FIT))
    check_range("--jobs", options.jobs, 1)

    recipe = [f"--config={name}" for name in options.config] + flags
    line = CommandLine.split(recipe)
    for key in ("seed_everything", "ckpt_path"):
        if line.has(key):
            raise LPLError(f"lpl compare sets --{key} itself. Leave it out.")
    methods = list(dict.fromkeys(options.methods))
    seeds = list(dict.fromkeys(options.seeds))
    settings = settings_by_method(methods, options.grid)
    if any(len(candidates) > 1 for candidates in settings.values()):
        recipe += _held_out_splits(line)
    folder = options.output or files.join("runs", "compare", line.name)
    jobs = 1 if is_in_memory(folder) else options.jobs
    Comparison(folder, recipe, settings, seeds, jobs).run()


def _held_out_splits(line: CommandLine) -> list[str]:
    """Return the flags that give a search its two splits. Neither acts where the data has that split."""
    config = line.configs_over({})
    flags = []
    for name in ("val_fraction", "test_fraction"):
        fraction = line.get(f"data.{name}") or value_at(config, ["data", name]) or 0
        try:
            is_held_out = float(fraction) != 0
        except (TypeError, ValueError):
            raise LPLError(f"--data.{name}: Expected float, not {fraction!r}.") from None
        if not is_held_out:
            flags.append(f"--data.{name}=0.1")
    return flags
