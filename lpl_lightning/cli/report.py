"""``lpl report``."""

from collections.abc import Sequence

from lpl_lightning import files
from lpl_lightning.cli.messages import Parser
from lpl_lightning.errors import LPLError
from lpl_lightning.report.page import report_page
from lpl_lightning.report.results import PAGE


def run(args: Sequence[str]) -> None:
    parser = Parser(prog="lpl report", description="Make one self-contained HTML page of a run or a comparison.")
    parser.add_argument("folder", type=files.expand, help="What lpl fit or lpl compare wrote.")
    parser.add_argument("--output", type=files.expand, help="The page to write; by default report.html in the folder.")
    parser.add_argument(
        "--no_images", "--no-images", action="store_true", help="Leave out images and file names, for private data."
    )
    parser.refuse_unknown_flags(args)
    options = parser.parse_args(args)
    output = options.output or files.join(options.folder, PAGE)
    if not output.lower().endswith((".html", ".htm")):
        raise LPLError(f"--output must end in .html, unlike {output}.")
    files.write_text(output, report_page(options.folder, images=not options.no_images))
    print(f"Wrote {output}")
