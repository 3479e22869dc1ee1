"""``lpl export``."""

from argparse import Namespace
from collections.abc import Sequence

from lpl_lightning.cli.arguments import parsed
from lpl_lightning.export.formats import format_for
from lpl_lightning.export.script import script_path
from lpl_lightning.export.writing import compare_with_predict, export_model
from lpl_lightning.modules import Classifier
from lpl_lightning.utilities.messages import LPLError, check_range, first_line, quietly, show


def run(args: Sequence[str]) -> None:
    options = parsed("export", args)
    check_range("--check_images", options.check_images)
    format_for(options.output)  # refuses a wrong ending before the model is loaded
    with quietly():  # it would warn of what only further training needs
        model = Classifier.load_from_checkpoint(options.ckpt_path, weights_only=options.weights_only != "false")
    model.use_prior(options.prior)
    export_model(model, options.output, script=options.script == "true")
    show(f"Wrote {options.output}.")
    if options.script == "true":
        show(f"Wrote {script_path(options.output)}. Run it on a folder of images with `uv run`, or with Python.")
    if options.check_images:
        show(_comparison(options))


def _comparison(options: Namespace) -> str:
    try:
        return compare_with_predict(
            options.ckpt_path, options.output, images=options.images, count=options.check_images, prior=options.prior
        )
    except LPLError as error:
        if options.images is not None:
            raise
        return (
            "It matches the checkpoint in float32 on made-up images, but was not compared with `lpl predict` on real "
            f"ones: {first_line(error)}\nTo name some images: --data.root FOLDER"
        )
