"""One run of a comparison, as a process of its own that can be resumed."""

import json
import os
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from lpl_lightning import files
from lpl_lightning.cli.flags import CommandLine
from lpl_lightning.cli.program import main
from lpl_lightning.cli.run_folder import CHECKPOINTS
from lpl_lightning.errors import LPLError
from lpl_lightning.progress import STATUS_FILE_VARIABLE
from lpl_lightning.report.results import DETAILS, METRICS, read_json
from lpl_lightning.report.summary import why_unscored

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
        metrics = files.join(self.folder, METRICS)
        if not files.is_file(metrics):
            return {}
        scores = read_json(metrics)
        is_tested = any(key.startswith("test/") for key in scores)
        return scores if is_tested else {}

    def check(self) -> None:
        """Refuse bad config names, and a folder that holds work done with other settings."""
        settings = self._settings()
        saved = files.join(self.folder, _SETTINGS)
        has_begun = files.is_dir(files.join(self.folder, CHECKPOINTS)) or self.scores
        if has_begun and files.is_file(saved) and read_json(saved) != settings:
            raise LPLError(f"{self.folder} was run with other settings. Repeat those, or name another --output.")

    def run(self, threads: int, status_file: Path) -> str | None:
        """Run or resume it, and return what went wrong, if anything did. It reports its progress to ``status_file``."""
        files.write_text(files.join(self.folder, _SETTINGS), json.dumps(self._settings(), indent=2))
        args = ["fit", *self.args, "--ckpt_path=last", f"--trainer.default_root_dir={self.folder}"]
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
            details = files.join(self.folder, DETAILS)
            return why_unscored(read_json(details) if files.is_file(details) else {})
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
    command = [sys.executable, "-m", "lpl_lightning", *args]
    environment = {"OMP_NUM_THREADS": str(threads), **os.environ, STATUS_FILE_VARIABLE: str(status_file)}
    with log.open("ab") as output:
        return subprocess.run(command, stdout=output, stderr=output, env=environment, check=False).returncode


def _run_here(args: list[str], log: Path, status_file: Path) -> int:
    os.environ[STATUS_FILE_VARIABLE] = str(status_file)
    with log.open("a", encoding="utf-8") as output, redirect_stdout(output), redirect_stderr(output):
        try:
            main(args)
        except SystemExit as stop:
            return int(bool(stop.code))
        except Exception:
            traceback.print_exc()
            return 1
        finally:
            del os.environ[STATUS_FILE_VARIABLE]
    return 0


def _reason(status: int, printed: str) -> str:
    if status < 0:
        return f"killed by signal {-status}"
    last_lines = printed.strip().splitlines()[-2:]
    if not last_lines or not last_lines[0].startswith(_ERROR):
        last_lines = last_lines[-1:]
    return " ".join(last_lines).removeprefix(_ERROR)
