"""Lifting the header of an earlier format to the next one.

A change of format adds one function here, raises ``FORMAT_VERSION``, and adds fixtures beside the earlier ones.
"""

from collections.abc import Callable
from typing import Any

Header = dict[str, Any]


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


MIGRATIONS: dict[int, Callable[[Header], Header]] = {1: _from_version_1, 2: _from_version_2}
"""By the version that each reads. It returns a new header, and leaves the given one as it is."""
