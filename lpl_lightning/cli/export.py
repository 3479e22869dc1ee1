"""``lpl export``."""

import warnings
from collections.abc import Sequence

from lpl_lightning import files
from lpl_lightning.cli.decision_notes import PRIOR_HELP
from lpl_lightning.cli.messages import Parser
from lpl_lightning.export import export_model
from lpl_lightning.export.formats import format_for
from lpl_lightning.modules import Classifier


def run(args: Sequence[str]) -> None:
    parser = Parser(
        prog="lpl export", description="Write a checkpoint as one file: uint8 images in, probabilities out."
    )
    parser.add_argument(
        "--ckpt_path", required=True, type=files.expand, help="Such as runs/photos/checkpoints/last.ckpt."
    )
    parser.add_argument(
        "--output", default="model.onnx", type=files.expand, help="Ends in .onnx, or in .pt2 for torch.export."
    )
    parser.add_argument("--prior", help=PRIOR_HELP)
    parser.add_argument(
        "--weights_only",
        choices=["true", "false"],
        type=str.lower,
        help="false lets a checkpoint that you trust hold any object.",
    )
    parser.refuse_unknown_flags(args)
    options = parser.parse_args(args)
    format_for(options.output)  # refuses a wrong ending before the model is loaded
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "To train this model further")
        model = Classifier.load_from_checkpoint(options.ckpt_path, weights_only=options.weights_only != "false")
    model.use_prior(options.prior)
    difference = export_model(model, options.output)
    print(f"Wrote {options.output}. On trial images its probabilities are within {difference:.1e} of the checkpoint's.")
