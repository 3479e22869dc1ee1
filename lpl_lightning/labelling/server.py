"""The page's server, for one user on this computer."""

import io
import logging
import os
import secrets
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

from flask import Flask, Response, abort, jsonify, render_template_string, request
from werkzeug.exceptions import HTTPException
from werkzeug.serving import make_server

from lpl_lightning.labelling.session import Card, Session
from lpl_lightning.labelling.store import Change
from lpl_lightning.readers.tables.grid import Names
from lpl_lightning.utilities.messages import LPLError

_HOST = "127.0.0.1"
_LARGEST_PAGE = 60
_THUMBNAIL_SIDE = 256
_LARGE_SIDE = 1600
_MOST_BYTES = 2**26
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


@contextmanager
def serving(session: Session, port: int) -> Iterator[str]:
    """Serve the page on the loopback address, in the background, and yield its address. Port 0 takes a free one."""
    token = secrets.token_urlsafe(24)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)  # or it prints each request
    try:
        listener = socket.create_server((_HOST, port))  # werkzeug would exit where this fails
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise LPLError(f"Cannot listen on port {port} ({reason}). Choose another --port.") from error
    with listener:
        server = make_server(_HOST, port, create_app(session, token), threaded=True, fd=listener.fileno())
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"http://{_HOST}:{listener.getsockname()[1]}/?token={token}"
        finally:
            server.shutdown()


def create_app(session: Session, token: str) -> Flask:
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = _MOST_BYTES
    _guard(app, token)
    _add_page(app, token)
    _add_reading(app, session)
    _add_writing(app, session)
    return app


def _guard(app: Flask, token: str) -> None:
    """Other users of this computer lack the token. Other sites in the browser have another Host or Origin too."""

    @app.before_request
    def admit() -> None:
        own_origin = f"http://{request.host}"
        if request.host.partition(":")[0] not in (_HOST, "localhost"):
            abort(403, "This page is served to this computer only.")
        if request.headers.get("Origin", own_origin) != own_origin:
            abort(403, "Requests from other sites are refused.")
        if not secrets.compare_digest(request.args.get("token", "").encode(), token.encode()):
            abort(403, "This address is incomplete or out of date. Open the one that lpl label printed last.")

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response

    @app.errorhandler(HTTPException)
    def refuse(error: HTTPException) -> tuple[Response, int]:
        if request.path == "/":  # a person is reading
            return Response(error.description, mimetype="text/plain"), error.code or 500
        return jsonify(error=error.description), error.code or 500

    @app.errorhandler(LPLError)
    def explain(error: LPLError) -> tuple[Response, int]:
        return jsonify(error=str(error)), 400


def _add_page(app: Flask, token: str) -> None:
    @app.get("/")
    def page() -> str:
        return render_template_string(_resource("labelling/page.html"), token=token)

    @app.get("/page.css")
    def style() -> Response:
        return Response(_resource("report/templates/page.css") + _resource("labelling/page.css"), mimetype="text/css")

    @app.get("/page.js")
    def script() -> Response:
        return Response(_resource("labelling/page.js"), mimetype="text/javascript")


def _add_reading(app: Flask, session: Session) -> None:
    @app.get("/state")
    def state() -> Response:
        return jsonify(session.state())

    @app.get("/score")
    def score() -> Response:
        return jsonify(session.score())

    @app.get("/cards")
    def cards() -> Response:
        subject = request.args.get("of", "")
        start = request.args.get("start", 0, type=int)
        count = min(max(request.args.get("count", _LARGEST_PAGE, type=int), 1), _LARGEST_PAGE)
        views: dict[str, Callable[[], list[Card]]] = {
            "next": lambda: session.to_label(count),
            "check": lambda: session.to_check(count),
            "similar": lambda: session.like_image(subject, count),
            "words": lambda: session.like_words(subject, count),
            "class": lambda: session.of_class(subject, start, count),
            "skipped": lambda: session.skipped(start, count),
        }
        view = views.get(request.args["view"]) or abort(404)
        return jsonify(view())

    @app.get("/image")
    def image() -> Response:
        if request.args["name"] not in session.folder.index:
            abort(404)
        side = _LARGE_SIDE if "large" in request.args else _THUMBNAIL_SIDE
        content = io.BytesIO()
        session.thumbnail(request.args["name"], side).save(content, "JPEG", quality=90, subsampling=0)
        return Response(content.getvalue(), mimetype="image/jpeg", headers={"Cache-Control": "private, max-age=600"})


def _add_writing(app: Flask, session: Session) -> None:
    store = session.store

    @app.post("/labels")
    def labels() -> Response:
        changes = [_as_change(entry) for entry in _field("changes", list)]
        skip = _as_names(request.get_json().get("skip", []))
        made, conflicts = session.save(changes, skip, proposed=bool(request.get_json().get("proposed")))
        return jsonify(made=made, conflicts=conflicts)

    @app.post("/undo")
    def undo() -> Response:
        step, conflicts = store.undo()
        return jsonify(made=step.changes, skipped=step.skipped, renamed=step.renamed, conflicts=conflicts)

    @app.post("/rename")
    def rename() -> Response:
        return jsonify(store.rename(_field("old", str), _field("new", str)))

    @app.post("/overwritten")
    def settle_overwritten() -> Response:
        if _field("restore", bool):
            return jsonify(store.apply(store.overwritten())[0])
        store.accept_table()
        return jsonify([])


def _field(name: str, kind: type) -> Any:
    body = request.get_json()
    if not isinstance(body, dict) or not isinstance(body.get(name), kind):
        abort(400, f"The request needs a {kind.__name__} as {name}.")
    return body[name]


def _as_change(entry: object) -> Change:
    match entry:
        case [str(image), before, after]:
            return Change(image, *(None if names is None else _as_names(names) for names in (before, after)))
    abort(400, "A change is an image, its labels before, and its labels after.")


def _as_names(value: object) -> Names:
    if not isinstance(value, list) or not all(isinstance(name, str) for name in value):
        abort(400, "Names must be a list of texts.")
    return tuple(value)


def _resource(path: str) -> str:
    return files("lpl_lightning").joinpath(path).read_text(encoding="utf-8")
