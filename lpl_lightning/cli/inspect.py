"""``lpl inspect``."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser

from lpl_lightning.cli.arguments import ARGUMENTS, checked
from lpl_lightning.data.intensity_choice import Channels, IntensityChoice
from lpl_lightning.readers import Reader
from lpl_lightning.readers.inspection import as_text, describe_data
from lpl_lightning.utilities.messages import LPLError, aligned, show


def run(args: Sequence[str]) -> None:
    parser = ArgumentParser(prog="lpl inspect", exit_on_error=False)
    types: dict[str, Any] = {"--reader": Reader | None, "--channels": Channels, "--intensity_range": list[float] | None}
    for flag, settings in ARGUMENTS["inspect"].items():
        if flag != "--reader.help":  # the type of --reader brings it
            parser.add_argument(flag, **settings, **({"type": types[flag]} if flag in types else {}))
    arguments = [re.sub(r"^--data\.(?=reader|rename|crops|channels|intensity_range)", "--", arg) for arg in args]
    options = parser.instantiate_classes(parser.parse_args(list(checked(parser, arguments))))
    if options.path.endswith(".ckpt"):
        _describe_model(options.path, options.json, [arg for arg in args if arg not in (options.path, "--json")])
        return
    found = describe_data(
        Path(options.path),
        options.reader,
        options.task,
        check=not options.unchecked,
        crops=options.crops,
        pixels=IntensityChoice(options.channels, options.intensity_range),
        contact_sheet=Path(options.contact_sheet).expanduser() if options.contact_sheet else None,
        table=Path(options.table).expanduser() if options.table else None,
        rename=options.rename,
    )
    show(json.dumps(found, indent=2) if options.json else as_text(found))
    if not options.json:
        show(*(f"Wrote {path}." for path in (options.contact_sheet, options.table) if path))


def _describe_model(path: str, as_json: bool, other_arguments: list[str]) -> None:
    from lpl_lightning.runs.provenance import facts_of_checkpoint  # a folder's inspection does not wait for Lightning

    if other_arguments:
        raise LPLError(f"{other_arguments[0]} is for a folder or table. A checkpoint takes only --json.")
    facts = facts_of_checkpoint(path)
    rows = [["" if place else title, line] for title, lines in facts.items() for place, line in enumerate(lines)]
    show(json.dumps(facts, indent=2) if as_json else aligned(rows, text_columns=2))
