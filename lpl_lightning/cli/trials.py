"""One run of a comparison, as a process of its own that can be resumed."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from lpl_lightning.cli.arguments import Arguments
from lpl_lightning.errors import LPLError
from lpl_lightning.files import write_text
from lpl_lightning.report.results import METRICS, read_json

_SETTINGS, _LOG = "settings.json", "output.log"
_HARDWARE = ("--trainer.devices", "--trainer.strategy", "--trainer.accelerator", "--data.num_workers")


@dataclass(frozen=True)
class Trial:
    folder: Path
    args: list[str]

    @property
    def scores(self) -> dict[str, float]:
        """The metrics of a finished run, and otherwise nothing."""
        scores = read_json(self.folder / METRICS) if (self.folder / METRICS).is_file() else {}
        return scores if any(key.startswith("test/") for key in scores) else {}

    def check(self) -> None:
        """Refuse bad config names, and a folder that holds work done with other settings."""
        settings, saved = self._settings(), self.folder / _SETTINGS
        begun = (self.folder / "checkpoints").is_dir() or self.scores
        if begun and saved.is_file() and read_json(saved) != settings:
            raise LPLError(f"{self.folder} was run with other settings. Repeat those, or name another --output.")

    def run(self, threads: int) -> str | None:
        """Run or resume it, and return what went wrong, if anything did."""
        write_text(self.folder / _SETTINGS, json.dumps(self._settings(), indent=2))
        command = [sys.executable, "-m", "lpl_lightning", "fit", *self.args, "--ckpt_path=last"]
        command += [f"--trainer.default_root_dir={self.folder}", "--trainer.enable_progress_bar=false"]
        environment = {"OMP_NUM_THREADS": str(threads)} | dict(os.environ)
        with (log := self.folder / _LOG).open("ab") as output:
            status = subprocess.run(command, stdout=output, stderr=output, env=environment, check=False).returncode
        if status == 0:
            return None if self.scores else "There is nothing to test on; add --data.test_fraction 0.1."
        lines = log.read_text(errors="replace").strip().splitlines()[-2:]
        reason = " ".join(lines if lines and lines[0].startswith("lpl: error") else lines[-1:])
        return f"{f'killed by signal {-status}' if status < 0 else reason.removeprefix('lpl: error: ')} (see {log})"

    def _settings(self) -> dict[str, object]:
        arguments = Arguments.parse(self.args)
        flags = {flag: value for flag, value in arguments.flags if flag not in _HARDWARE}
        return json.loads(json.dumps({"config": arguments.merged(), "flags": flags}, default=str, skipkeys=True))
