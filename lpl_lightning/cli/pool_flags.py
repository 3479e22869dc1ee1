"""The flags that ``lpl suggest`` and ``lpl label`` share."""

from argparse import Namespace
from pathlib import Path

from lpl_lightning.cli.messages import Parser
from lpl_lightning.estimators import ImageEmbedder


def pool_parser(command: str, description: str) -> Parser:
    parser = Parser(prog=f"lpl {command}", description=description)
    parser.add_argument("folder", metavar="FOLDER", help="The images, at any depth.")
    parser.add_argument("--labels", type=user_path, help="The table of labels; by default FOLDER/labels.csv.")
    parser.add_argument(
        "--task",
        choices=("single_label", "multi_label"),
        help="Give multi_label if images can have several labels, and none has yet.",
    )
    parser.add_argument(
        "--model.network.name",
        dest="network",
        metavar="NAME",
        default=ImageEmbedder().name,
        help="The backbone, as for lpl fit. With google/siglip-base-patch16-224, the page can search by words.",
    )
    parser.add_argument(
        "--precision",
        choices=("auto", "int8", "float32"),
        default="auto",
        help="auto shares its features with --config photos, and int8, which is faster, with --config auto.",
    )
    return parser


def embedder_of(options: Namespace) -> ImageEmbedder:
    return ImageEmbedder(options.network, precision=options.precision)


def user_path(text: str) -> Path:
    return Path(text).expanduser()
