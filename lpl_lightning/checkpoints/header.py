"""The header: the plain data that a classifier stores beside its weights, and the migrations between its formats.

A change of format adds one migration here, raises ``FORMAT_VERSION``, and adds fixtures beside the earlier ones.
"""

from collections.abc import Callable
from typing import Any

from lpl_lightning.utilities.messages import LPLError

Header = dict[str, Any]
CHECKPOINTS = "checkpoints"  # in a run's folder
LAST_CHECKPOINT = f"{CHECKPOINTS}/last.ckpt"
HEADER = "lpl_lightning"
COMMAND_SETTINGS = "lpl_lightning_cli"  # beside the header: the seed and the Trainer settings of lpl fit
FORMAT_VERSION = 4


def _from_version_1(header: Header) -> Header:
    """Version 2 adds unknown labels, what tuning chose, the decisions, and the training method in one place."""
    header = header | {"tuning": None, "decisions": None, "method": _method_of_version_1(header)}
    if header["data_info"] is None:
        return header
    return header | {"data_info": header["data_info"] | {"unknown_counts": None}}


def _method_of_version_1(header: Header) -> Header:
    method = {}
    for name in ("perturbation", "loss"):
        method[name] = header["model"]["init_args"].get(name)
        if name in header["missing"]:
            method[name] = {"class_path": header["missing"][name]}
    if header["datamodule"] is None:
        return method | {"sampling": {"class_path": "your own loader"}}
    return method | {"sampling": header["datamodule"]["init_args"].get("sampling")}


def _from_version_2(header: Header) -> Header:
    """Version 3 only adds entries."""
    data_info = header["data_info"] and header["data_info"] | {"intensity": None, "crops": False, "taxonomy": None}
    return header | {"published_names": {}, "held_out": None, "data_info": data_info}


def _from_version_3(header: Header) -> Header:
    """Version 4 adds how the data was read. The offsets that it adds to a tuned head are zero in an older one."""
    return header | {"data_info": header["data_info"] and header["data_info"] | {"reader": None, "renames": {}}}


MIGRATIONS: dict[int, Callable[[Header], Header]] = {1: _from_version_1, 2: _from_version_2, 3: _from_version_3}
"""By the version that each reads. It returns a new header, and leaves the given one as it is."""


def header_of(checkpoint: dict[str, Any], origin: object = "The checkpoint") -> dict[str, Any]:
    """Return the checkpoint's header in today's format. ``origin`` names the file in messages."""
    header = checkpoint.get(HEADER)
    version = header.get("format_version") if isinstance(header, dict) else None
    if not isinstance(header, dict) or not isinstance(version, int) or version < 1:
        raise LPLError(f"{origin} was not saved by one of lpl_lightning's classifiers.")
    if version > FORMAT_VERSION:
        raise LPLError(
            f"{origin} has format version {version}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade lpl_lightning."
        )
    for older in range(version, FORMAT_VERSION):
        header = MIGRATIONS[older](header) | {"format_version": older + 1}
    return header
