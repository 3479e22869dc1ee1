"""``lpl report``."""

from collections.abc import Sequence
from pathlib import Path

from lpl_lightning.cli.messages import Parser
from lpl_lightning.errors import LPLError
from lpl_lightning.files import write_text


def run(args: Sequence[str]) -> None:
    from lpl_lightning.report.page import report_page  # matplotlib is slow to import

    parser = Parser(prog="lpl report", description="Make one self-contained HTML page of a run or a comparison.")
    parser.add_argument("folder", type=Path, help="What lpl fit or lpl compare wrote.")
    parser.add_argument("--output", type=Path, help="The page to write; by default report.html in the folder.")
    options = parser.parse_args(args)
    output = options.output or options.folder / "report.html"
    if output.suffix.lower() not in (".html", ".htm"):
        raise LPLError(f"--output must end in .html, unlike {output}.")
    write_text(output, report_page(options.folder))
    print(f"Wrote {output}")
