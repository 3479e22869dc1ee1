"""``lpl suggest``."""

import sys
from collections.abc import Sequence
from pathlib import Path

from lpl_lightning import files
from lpl_lightning.cli.pool_flags import embedder_of, pool_parser, user_path
from lpl_lightning.data.readers.text import peek_text
from lpl_lightning.errors import LPLError
from lpl_lightning.labelling.folder import ImageFolder, as_path_cell
from lpl_lightning.labelling.store import LabelStore
from lpl_lightning.labelling.suggesting import add_labels, labels_to_add, suggest


def run(args: Sequence[str]) -> None:
    parser = pool_parser("suggest", "List the images to label next, each with a proposed class and a reason.")
    parser.add_argument("--count", type=int, default=50, help="How many images to list; 50 by default.")
    parser.add_argument("--output", type=user_path, help="The CSV file to write; by default the list is printed.")
    parser.add_argument(
        "--add",
        type=user_path,
        metavar="FILE",
        help="First copy the column label of this file, an earlier list or a run's review.csv, into the labels.",
    )
    parser.refuse_unknown_flags(args)
    options = parser.parse_args(args)
    store = LabelStore(ImageFolder(options.folder), options.labels, options.task)
    if options.add:
        changes = add_labels(store, options.add)
        new = sum(change.before is None for change in changes)
        print(f"Added {new} label(s) to {store.path}, and changed {len(changes) - new}.", file=sys.stderr)
    if options.output:
        _check_output(options.output, store)

    embedder = embedder_of(options)
    table = suggest(options.folder, count=options.count, labels=options.labels, task=options.task, embedder=embedder)
    table.insert(1, "label", "")
    table["image"] = table["image"].map(as_path_cell)
    table["proposed"] = table["proposed"].map(files.as_text_cell)
    text = table.to_csv(index=False, lineterminator="\n")
    if not options.output:
        print(text, end="")
        return
    files.write_text(options.output, text)
    print(f"Wrote {len(table)} image(s) to {options.output}. Fill in its column label, and give it back with --add.")


def _check_output(output: Path, store: LabelStore) -> None:
    """Only an earlier list may be replaced, once its labels are safe."""
    header = peek_text(output).lstrip().partition("\n")[0] if output.is_file() else ""
    if (header and "proposed" not in header) or files.same_place(output, store.path):
        raise LPLError(f"--output would replace {output}, which is no list of suggestions. Choose another name.")
    if "label" in header and any(change.before is None for change in labels_to_add(store, output)):
        raise LPLError(
            f"{output} has labels that {store.path} lacks. Keep them with --add, or choose another --output."
        )
