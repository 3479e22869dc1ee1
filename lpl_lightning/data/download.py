"""Downloads that are verified, and complete or absent."""

import hashlib
import http.client
import os
import urllib.request
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from lpl_lightning.data.notices import inform
from lpl_lightning.errors import LPLError, first_line
from lpl_lightning.files import atomic_write


def cache_dir() -> Path:
    """Return where downloads go: ``lpl_lightning`` under ``$XDG_CACHE_HOME``, or under ``~/.cache``."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lpl_lightning"


def download(urls: Sequence[str], target: Path, checksum: str) -> Path:
    """Fetch the first of ``urls`` that works, unless ``target`` is there. ``checksum`` is ``algorithm:hex``."""
    algorithm, expected = checksum.split(":")
    if target.exists():
        with target.open("rb") as present:
            if hashlib.file_digest(present, algorithm).hexdigest() != expected:
                raise LPLError(f"{target} does not have the published checksum. Remove it, or replace it: {urls[0]}")
        return target
    reason = ""
    for url in urls:
        inform(f"Downloading {url}")
        try:
            with urllib.request.urlopen(url, timeout=60) as response, atomic_write(target) as file:
                digest = hashlib.new(algorithm)
                for chunk in iter(partial(response.read, 2**20), b""):
                    digest.update(chunk)
                    file.write(chunk)
                if digest.hexdigest() != expected:
                    raise OSError("wrong checksum")
            return target
        except (OSError, http.client.HTTPException) as error:
            reason = first_line(error)
    raise LPLError(f"Could not download {urls[0]} ({reason}).\nFetch it by hand and save it as {target}.")
