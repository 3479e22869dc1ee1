"""``lpl inspect``."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from jsonargparse import ArgumentParser

from lpl_lightning.cli.parser import checked
from lpl_lightning.data.intensity_choice import Channels, IntensityChoice
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers import Reader
from lpl_lightning.readers.inspection import as_text, describe_data
from lpl_lightning.utilities.messages import show


def run(args: Sequence[str]) -> None:
    parser = ArgumentParser(prog="lpl inspect", description="Show what is read from PATH.", exit_on_error=False)
    parser.add_argument("path", metavar="PATH", help="A folder or label table.")
    parser.add_argument("--json", action="store_true", help="Print JSON, with every class.")
    parser.add_argument("--reader", type=Reader | None, help="The layout's reader, if the wrong one is detected.")
    parser.add_argument("--task", type=Task | None, help="Whether an image can have several labels, if unclear.")
    parser.add_argument("--crops", type=bool, nargs="?", const=True, default=False, help="Each box is an example.")
    parser.add_argument("--unchecked", action="store_true", help="Do not open the image files.")
    parser.add_argument("--channels", type=Channels, help="The channels to use, counted from 1, such as 4,1,2.")
    parser.add_argument("--intensity_range", type=list[float] | None, help="[LOW,HIGH]: these become black and white.")
    parser.add_argument("--contact_sheet", metavar="FILE", help="Draw what the network will see, as .png or .jpg.")
    parser.add_argument("--table", metavar="FILE", help="Write the examples as a CSV, to edit and give as --data.root.")
    parser.add_argument("--rename", metavar="FILE", help="A table of old and new class names. A blank drops the class.")
    arguments = [re.sub(r"^--data\.(?=reader|rename|crops|channels|intensity_range)", "--", arg) for arg in args]
    options = parser.instantiate_classes(parser.parse_args(list(checked(parser, arguments))))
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
