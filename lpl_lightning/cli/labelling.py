"""``lpl label`` and ``lpl suggest``."""

import threading
import time
import webbrowser
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from lpl_lightning.cli.arguments import parsed
from lpl_lightning.estimators import ImageEmbedder
from lpl_lightning.labelling.adding import add_labels, labels_to_add
from lpl_lightning.labelling.reviewing import Reviewer
from lpl_lightning.labelling.server import serving
from lpl_lightning.labelling.session import Session, check_table_exists, suggestions
from lpl_lightning.labelling.store import LabelStore
from lpl_lightning.readers.tables.grid import as_path_cell
from lpl_lightning.readers.text import peek_text
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, check_range, inform, show


def label_command(args: Sequence[str]) -> None:
    options = parsed("label", args)
    check_range("--port", options.port, 0, 65535)
    session = _session(options)
    with suppress(KeyboardInterrupt), serving(session, options.port) as address:
        show(f"Label your images at {address}")
        show(f"Each change is saved to {session.store.path} at once. Press Ctrl+C to stop.")
        if not options.no_browser:  # a browser that runs in the terminal would not return
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        session.embed()
        while True:
            time.sleep(3600)
    if session.store.read().labels:
        show(f"\nTo train on the labels: {session.next_command()}")


def suggest_command(args: Sequence[str]) -> None:
    options = parsed("suggest", args)
    check_range("count", options.count, 1)
    check_table_exists(None if options.add else options.labels)
    session = _session(options)
    store = session.store
    if options.add:
        changes = add_labels(store, options.add, options.by)
        new = sum(change.before is None for change in changes)
        inform(f"Added {new} label(s) to {store.path}, and changed {len(changes) - new}.")
    if options.output:
        _check_output(options.output, store)

    table = suggestions(session, options.count)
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


def _session(options: Namespace) -> Session:
    given = {"name": options.network, "precision": options.precision}
    if options.ckpt_path is None:
        embedder = ImageEmbedder(**{name: value for name, value in given.items() if value is not None})
        return Session(options.folder, embedder, options.labels, options.task, options.by)
    if any([*given.values(), options.task]):
        raise LPLError("--ckpt_path brings its own network, precision and task. Leave out the flags for those.")
    reviewer = Reviewer(options.ckpt_path)
    return Session(options.folder, reviewer, options.labels, reviewer.model.module.task, options.by)
