"""What ``lpl compare`` shows while its trials run: where each one is, and the time left."""

import statistics
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from lpl_lightning import progress
from lpl_lightning.progress import Status, duration, read_status


@dataclass(frozen=True)
class _Running:
    started: float
    status_file: Path


class TrialDisplay:
    """Lines that are redrawn in place on a terminal, and printed every half minute anywhere else.

    Args:
        total: How many trials have to run.
        jobs: How many run at once.
    """

    def __init__(self, total: int, jobs: int) -> None:
        self.total = total
        self.jobs = jobs
        self.finished = 0
        self._running: dict[str, _Running] = {}
        self._durations: list[float] = []
        self._last_printed = time.monotonic()
        self._rows: list[tqdm] = []
        # A trial that runs in this process redirects both streams.
        self._stdout = sys.stdout
        self._stderr = sys.stderr

    def start(self, name: str, status_file: Path) -> None:
        self._running[name] = _Running(time.monotonic(), status_file)

    def finish(self, name: str, failure: str | None) -> None:
        trial = self._running.pop(name)
        self.finished += 1
        if failure is None:
            self._durations.append(time.monotonic() - trial.started)
        outcome = "done" if failure is None else f"FAILED: {failure}"
        self.close()
        print(f"[{self.finished}/{self.total}] {name}: {outcome}", file=self._stdout, flush=True)

    def refresh(self) -> None:
        if self._stderr.isatty():
            self._draw(self.lines())
        elif time.monotonic() - self._last_printed >= progress.SECONDS_BETWEEN_LINES:
            self._last_printed = time.monotonic()
            print("\n".join(self.lines()), file=self._stderr, flush=True)

    def close(self) -> None:
        """Take the redrawn lines off the terminal."""
        while self._rows:
            self._rows.pop().close()

    def lines(self) -> list[str]:
        statuses = {name: read_status(trial.status_file) for name, trial in self._running.items()}
        summary = f"{self.finished}/{self.total} runs finished"
        seconds_left = self._seconds_left(statuses)
        if seconds_left is not None:
            summary += f", about {duration(seconds_left)} left"
        return [summary, *(f"  {name}: {status or 'starting'}" for name, status in statuses.items())]

    def _seconds_left(self, statuses: dict[str, Status | None]) -> float | None:
        """Take every trial to be as long as the finished ones or, until there is one, as the running ones promise."""
        now = time.monotonic()
        elapsed = {name: now - trial.started for name, trial in self._running.items()}
        promised = {}
        for name, status in statuses.items():
            if status is not None and status.seconds_left is not None:
                promised[name] = status.seconds_left
        lengths = self._durations or [elapsed[name] + seconds for name, seconds in promised.items()]
        if not lengths:
            return None
        usual = statistics.fmean(lengths)

        busy_for = [max(usual - elapsed[name], promised.get(name, 0.0)) for name in self._running]
        busy_for += [0.0] * (self.jobs - len(busy_for))
        waiting = self.total - self.finished - len(self._running)
        for _ in range(waiting):
            first_free = busy_for.index(min(busy_for))
            busy_for[first_free] += usual
        return max(busy_for)

    def _draw(self, lines: list[str]) -> None:
        while len(self._rows) > len(lines):
            self._rows.pop().close()
        while len(self._rows) < len(lines):
            position = len(self._rows)
            row = tqdm(file=self._stderr, bar_format="{desc}", position=position, leave=False, dynamic_ncols=True)
            self._rows.append(row)
        for row, line in zip(self._rows, lines, strict=True):
            row.set_description_str(line)
