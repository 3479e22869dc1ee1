"""One run of a comparison, as a process of its own that can be resumed, and the display of those that are running."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from lpl_lightning.checkpoints.header import CHECKPOINTS
from lpl_lightning.runs import commands
from lpl_lightning.runs.configs import CommandLine
from lpl_lightning.runs.console import short_messages, without_chatter
from lpl_lightning.runs.results import DETAILS, METRICS, read_json_if_there
from lpl_lightning.runs.summary import why_unscored
from lpl_lightning.utilities import files, progress
from lpl_lightning.utilities.messages import LPLError, warn
from lpl_lightning.version import __version__

_SETTINGS = "settings.json"
_LOG = "output.log"
_ERROR = "lpl: error: "
_HARDWARE = ("--trainer.devices", "--trainer.strategy", "--trainer.accelerator", "--data.num_workers")


def is_in_memory(folder: files.Location) -> bool:
    """No other process can see such a folder, so its trials run in this one, one at a time."""
    return os.fspath(folder).startswith("memory://")


@dataclass(frozen=True)
class Trial:
    folder: files.Location
    args: list[str]

    @property
    def scores(self) -> dict[str, float]:
        """The metrics of a finished run, and otherwise nothing."""
        scores = read_json_if_there(files.join(self.folder, METRICS))
        is_tested = any(key.startswith("test/") for key in scores)
        return scores if is_tested else {}

    def check(self) -> None:
        """Refuse bad config names, and a folder that holds work done with other settings or other code."""
        settings = self._settings()
        saved = read_json_if_there(files.join(self.folder, _SETTINGS))
        has_begun = files.is_dir(files.join(self.folder, CHECKPOINTS)) or self.scores
        if has_begun and saved and saved != settings:
            raise LPLError(f"{self.folder} was run with other settings. Repeat those, or name another --output.")
        details = read_json_if_there(files.join(self.folder, DETAILS))
        for path, digest in details.get("code", {}).items():
            if not files.is_file(path):
                warn(
                    f"Earlier runs used {path}, which is gone. If that code has changed, their scores are out of date."
                )
            elif files.digest_of(path).hexdigest() != digest:
                raise LPLError(
                    f"{path} has changed since {self.folder} was run.\n"
                    f"To run the new code, delete {files.parent(self.folder)}, or name another --output."
                )
        if details and details.get("library_version") != __version__:
            warn(f"Some runs are from another version than {__version__}. To repeat them, name another --output.")

    def run(self, threads: int, status_file: Path) -> str | None:
        """Run or resume it, and return what went wrong, if anything did. It reports its progress to ``status_file``."""
        files.write_text(files.join(self.folder, _SETTINGS), json.dumps(self._settings(), indent=2))
        args = [*self.args, "--ckpt_path=last", f"--trainer.default_root_dir={self.folder}"]
        args.append("--trainer.enable_progress_bar=false")
        log = files.join(self.folder, _LOG)
        with _appendable(log) as output:
            if is_in_memory(self.folder):
                status = _run_here(args, output, status_file)
            else:
                status = _run_as_process(args, output, status_file, threads)
            printed = output.read_text(errors="replace")
        if status != 0:
            return f"{_reason(status, printed)} (see {log})"
        if not self.scores:
            return why_unscored(read_json_if_there(files.join(self.folder, DETAILS)))
        return None

    def _settings(self) -> dict[str, object]:
        line = CommandLine.split(self.args)
        flags = {flag.name: flag.value for flag in line.flags if flag.name not in _HARDWARE}
        settings = {"config": line.configs_over({}), "flags": flags}
        return json.loads(json.dumps(settings, default=str, skipkeys=True))


@contextmanager
def _appendable(log: str) -> Iterator[Path]:
    """Yield a local file with the log so far. For a URL it is uploaded afterwards."""
    if not files.is_url(log):
        yield Path(log)
        return
    with tempfile.TemporaryDirectory() as folder:
        local = Path(folder, _LOG)
        local.touch()
        if files.is_file(log):
            files.copy(log, local)
        try:
            yield local
        finally:
            files.copy(local, log)


def _run_as_process(args: list[str], log: Path, status_file: Path, threads: int) -> int:
    command = [sys.executable, "-m", "lpl_lightning", "fit", *args]
    environment = {"OMP_NUM_THREADS": str(threads), **os.environ, progress.STATUS_FILE_VARIABLE: str(status_file)}
    with log.open("ab") as output:
        return subprocess.run(command, stdout=output, stderr=output, env=environment, check=False).returncode


def _run_here(args: list[str], log: Path, status_file: Path) -> int:
    os.environ[progress.STATUS_FILE_VARIABLE] = str(status_file)
    with log.open("a", encoding="utf-8") as output, redirect_stdout(output), redirect_stderr(output):
        try:
            with short_messages(), without_chatter():
                commands.run("fit", CommandLine.split(args))
        except SystemExit as stop:
            return int(bool(stop.code))
        except Exception:
            traceback.print_exc()
            return 1
        finally:
            del os.environ[progress.STATUS_FILE_VARIABLE]
    return 0


def _reason(status: int, printed: str) -> str:
    if status < 0:
        return f"killed by signal {-status}"
    last_lines = printed.strip().splitlines()[-2:]
    if not last_lines or not last_lines[0].startswith(_ERROR):
        last_lines = last_lines[-1:]
    return " ".join(last_lines).removeprefix(_ERROR)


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
        self._running: dict[str, tuple[float, Path]] = {}  # the start, and the status file
        self._durations: list[float] = []
        self._last_printed = time.monotonic()
        self._rows: list[tqdm] = []
        # A trial that runs in this process redirects both streams.
        self._stdout = sys.stdout
        self._stderr = sys.stderr

    def start(self, name: str, status_file: Path) -> None:
        self._running[name] = (time.monotonic(), status_file)

    def finish(self, name: str, failure: str | None) -> None:
        started, _ = self._running.pop(name)
        self.finished += 1
        if failure is None:
            self._durations.append(time.monotonic() - started)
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
        self._draw([])

    def lines(self) -> list[str]:
        statuses = {name: files.read_record(file, progress.Status) for name, (_, file) in self._running.items()}
        summary = f"{self.finished}/{self.total} runs finished"
        seconds_left = self._seconds_left(statuses)
        if seconds_left is not None:
            summary += f", about {progress.duration(seconds_left)} left"
        return [summary, *(f"  {name}: {status or 'starting'}" for name, status in statuses.items())]

    def _seconds_left(self, statuses: dict[str, progress.Status | None]) -> float | None:
        """Take every trial to be as long as the finished ones or, until there is one, as the running ones promise."""
        now = time.monotonic()
        elapsed = {name: now - started for name, (started, _) in self._running.items()}
        promised = {
            name: each.seconds_left for name, each in statuses.items() if each and each.seconds_left is not None
        }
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
