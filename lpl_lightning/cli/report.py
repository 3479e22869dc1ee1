"""``lpl report``."""

from collections.abc import Sequence

from lpl_lightning.cli.arguments import parsed
from lpl_lightning.report.page import read_subject, report_page
from lpl_lightning.runs.results import PAGE
from lpl_lightning.runs.tables import comparison_note, comparison_rows
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, aligned, show

_PAGE_OF_SEVERAL = "comparison.html"


def run(args: Sequence[str]) -> None:
    options = parsed("report", args)
    first, *others = options.folder
    output = options.output or (_PAGE_OF_SEVERAL if others else files.join(first, PAGE))
    if not output.lower().endswith((".html", ".htm")):
        raise LPLError(f"--output must end in .html, unlike {output}.")
    files.write_text(output, report_page(first, *others, images=not options.no_images))
    if others:
        subject = read_subject(first, *others)
        show(
            f"{comparison_note(subject.methods, subject.scores.kind)}\n\n{aligned(comparison_rows(subject.methods))}\n"
        )
    show(f"Wrote {output}")
