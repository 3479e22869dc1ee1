"""Telling the user how far a long loop has come, and how long it still needs."""

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass

from tqdm import tqdm

from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import is_first_process

STATUS_FILE_VARIABLE = "LPL_STATUS_FILE"
"""Where this environment variable names a local file, the latest :class:`Status` is kept in it for ``lpl compare``."""

SECONDS_BETWEEN_LINES = 30.0
_SECONDS_BETWEEN_STATUSES = 0.5
_SECONDS_BEFORE_BAR = 0.5
_outer_loops: ContextVar[tuple[str, ...]] = ContextVar("outer_loops", default=())


@dataclass(frozen=True)
class Status:
    """One loop at one moment. ``total`` and ``seconds_left`` are None while they are unknown."""

    description: str
    done: int
    total: int | None
    unit: str
    seconds_left: float | None

    def __str__(self) -> str:
        count = f"{self.done:,}" if self.total is None else f"{self.done:,}/{self.total:,}"
        text = f"{self.description}: {count} {self.unit}"
        if self.seconds_left is None:
            return text
        return f"{text}, {duration(self.seconds_left)} left"


class Progress:
    """What :func:`progress` yields. ``description`` may be changed along the way."""

    def __init__(self, description: str, total: int | None, unit: str, *, show: bool, done: int) -> None:
        self.description = description
        self.total = total
        self.unit = unit
        self.done = done
        self._done_at_start = done
        self._started = time.monotonic()
        self._last_line = self._started
        self._last_status = self._started
        speaks = is_first_process()
        self._status_file = os.environ.get(STATUS_FILE_VARIABLE) if speaks else None
        self._prints_lines = show and speaks and not sys.stderr.isatty()
        self._bar = tqdm(
            desc=description,
            total=total,
            initial=done,
            unit=f" {unit}",
            leave=False,
            dynamic_ncols=True,
            delay=_SECONDS_BEFORE_BAR,
            disable=not (show and speaks and sys.stderr.isatty()),
        )
        self.close = self._bar.close
        self._write_status()

    def advance(self, count: int = 1) -> None:
        self.done += count
        now = time.monotonic()
        self._bar.set_description_str(self.description, refresh=False)
        self._bar.update(count)
        if self._prints_lines and now - self._last_line >= SECONDS_BETWEEN_LINES:
            self._last_line = now
            print(self.status(), file=sys.stderr, flush=True)
        if now - self._last_status >= _SECONDS_BETWEEN_STATUSES or self.done == self.total:
            self._last_status = now
            self._write_status()

    def status(self) -> Status:
        seconds_left = None
        advanced = self.done - self._done_at_start
        if self.total is not None and advanced > 0:
            seconds_each = (time.monotonic() - self._started) / advanced
            seconds_left = seconds_each * max(self.total - self.done, 0)
        return Status(self.description, self.done, self.total, self.unit, seconds_left)

    def _write_status(self) -> None:
        if not self._status_file:
            return
        with suppress(OSError):  # a display is no reason to stop a run
            files.write_text(self._status_file, json.dumps(asdict(self.status())))


@contextmanager
def progress(description: str, total: int | None, unit: str, *, show: bool = True, done: int = 0) -> Iterator[Progress]:
    """Report on a loop: a bar on a terminal, and otherwise a plain line every half minute, both on standard error.

    A short loop shows nothing, and neither does any process of a distributed run but the first. Nor does a loop that is
    part of a larger one, in that its description starts with the other's.

    Args:
        description: What is being done.
        total: How many units there are, if that is known.
        unit: Their name, in the plural.
        show: False shows nothing here. ``lpl compare`` is still told.
        done: How many were done earlier. They do not count towards the speed.

    >>> with progress("Embedding", 64, "images") as bar:
    ...     bar.advance(32)
    >>> bar.done
    32
    """
    outer = _outer_loops.get()
    bar = Progress(description, total, unit, show=show and not description.startswith(outer), done=done)
    _outer_loops.set((*outer, description))
    try:
        yield bar
    finally:
        _outer_loops.set(outer)
        bar.close()


def duration(seconds: float) -> str:
    """Write a length of time as a clock does.

    >>> duration(75), duration(4000)
    ('01:15', '1:06:40')
    """
    return tqdm.format_interval(seconds)
