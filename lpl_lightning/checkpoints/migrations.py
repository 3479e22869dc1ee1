"""Lifting the header of an earlier format to the next one.

A change of format adds one function here, raises ``FORMAT_VERSION``, and adds fixtures beside the earlier ones.
"""

from collections.abc import Callable
from typing import Any

Header = dict[str, Any]


def _from_version_1(header: Header) -> Header:
    """Version 2 can say that labels are unknown, and what tuning chose. Version 1 had neither."""
    header = header | {"tuning": None}
    if header["data_info"] is None:
        return header
    return header | {"data_info": header["data_info"] | {"unknown_counts": None}}


MIGRATIONS: dict[int, Callable[[Header], Header]] = {1: _from_version_1}
"""By the version that each reads. It returns a new header, and leaves the given one as it is."""
