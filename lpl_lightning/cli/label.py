"""``lpl label``."""

import shlex
import threading
import time
import webbrowser
from collections.abc import Sequence
from contextlib import suppress

from lpl_lightning.cli.pool_flags import embedder_of, pool_parser
from lpl_lightning.errors import check_range
from lpl_lightning.labelling.server import serving
from lpl_lightning.labelling.session import Session


def run(args: Sequence[str]) -> None:
    parser = pool_parser("label", "Label a folder's images in the browser, starting with those that help most.")
    parser.add_argument("--port", type=int, default=0, help="The port on this computer; by default a free one.")
    parser.add_argument("--no_browser", "--no-browser", action="store_true", help="Only print the page's address.")
    parser.refuse_unknown_flags(args)
    options = parser.parse_args(args)
    check_range("--port", options.port, 0, 65535)
    session = Session(options.folder, embedder_of(options), options.labels, options.task)
    with suppress(KeyboardInterrupt), serving(session, options.port) as address:
        print(f"Label your images at {address}")
        print(f"Each change is saved to {session.store.path} at once. Press Ctrl+C to stop.", flush=True)
        if not options.no_browser:  # a browser that runs in the terminal would not return
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        session.embed()
        while True:
            time.sleep(3600)
    recipe = "photos_multilabel" if session.store.read().task == "multi_label" else "photos"
    if session.store.read().labels:
        print(f"\nTo train on the labels: lpl fit --config {recipe} --data.root {shlex.quote(str(session.store.path))}")
