"""``lpl label`` and ``lpl suggest``."""

import shlex
import threading
import time
import webbrowser
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from lpl_lightning.cli.parser import Parser, checked
from lpl_lightning.estimators import ImageEmbedder
from lpl_lightning.labelling.folder import ImageFolder
from lpl_lightning.labelling.server import serving
from lpl_lightning.labelling.session import Session, add_labels, labels_to_add, suggest
from lpl_lightning.labelling.store import LabelStore
from lpl_lightning.readers.tables.grid import as_path_cell
from lpl_lightning.readers.text import peek_text
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, check_range, inform, show


def label_command(args: Sequence[str]) -> None:
    parser = pool_parser("label", "Label a folder's images in the browser, starting with those that help most.")
    parser.add_argument("--port", type=int, default=0, help="The port on this computer; by default a free one.")
    parser.add_argument("--no_browser", "--no-browser", action="store_true", help="Only print the page's address.")
    options = parser.parse_args(checked(parser, args))
    check_range("--port", options.port, 0, 65535)
    session = Session(options.folder, embedder_of(options), options.labels, options.task)
    with suppress(KeyboardInterrupt), serving(session, options.port) as address:
        show(f"Label your images at {address}")
        show(f"Each change is saved to {session.store.path} at once. Press Ctrl+C to stop.")
        if not options.no_browser:  # a browser that runs in the terminal would not return
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        session.embed()
        while True:
            time.sleep(3600)
    recipe = "photos_multilabel" if session.store.read().task == "multi_label" else "photos"
    if session.store.read().labels:
        show(f"\nTo train on the labels: lpl fit --config {recipe} --data.root {shlex.quote(str(session.store.path))}")


def suggest_command(args: Sequence[str]) -> None:
    parser = pool_parser("suggest", "List the images to label next, each with a proposed class and a reason.")
    parser.add_argument("--count", type=int, default=50, help="How many images to list; 50 by default.")
    parser.add_argument("--output", type=user_path, help="The CSV file to write; by default the list is printed.")
    parser.add_argument(
        "--add",
        type=user_path,
        metavar="FILE",
        help="First copy the column label of this file, an earlier list or a run's review.csv, into the labels.",
    )
    options = parser.parse_args(checked(parser, args))
    store = LabelStore(ImageFolder(options.folder), options.labels, options.task)
    if options.add:
        changes = add_labels(store, options.add)
        new = sum(change.before is None for change in changes)
        inform(f"Added {new} label(s) to {store.path}, and changed {len(changes) - new}.")
    if options.output:
        _check_output(options.output, store)

    embedder = embedder_of(options)
    table = suggest(options.folder, count=options.count, labels=options.labels, task=options.task, embedder=embedder)
    table.insert(1, "label", "")
    table["image"] = table["image"].map(as_path_cell)
    table["proposed"] = table["proposed"].map(files.as_text_cell)
    text = table.to_csv(index=False, lineterminator="\n")
    if not options.output:
        show(text.removesuffix("\n"))
        return
    files.write_text(options.output, text)
    show(f"Wrote {len(table)} image(s) to {options.output}. Fill in its column label, and give it back with --add.")


def _check_output(output: Path, store: LabelStore) -> None:
    """Only an earlier list may be replaced, once its labels are safe."""
    header = peek_text(output).lstrip().partition("\n")[0] if output.is_file() else ""
    if (header and "proposed" not in header) or files.same_place(output, store.path):
        raise LPLError(f"--output would replace {output}, which is no list of suggestions. Choose another name.")
    if "label" in header and any(change.before is None for change in labels_to_add(store, output)):
        raise LPLError(
            f"{output} has labels that {store.path} lacks. Keep them with --add, or choose another --output."
        )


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
