"""``lpl compare``."""

import hashlib
import json
import os
import re
import shlex
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from lpl_lightning.cli.arguments import Arguments
from lpl_lightning.cli.configs import shipped_names
from lpl_lightning.cli.grids import Setting, settings_by_method
from lpl_lightning.cli.messages import Parser
from lpl_lightning.cli.trials import Trial
from lpl_lightning.errors import LPLError, check_range
from lpl_lightning.files import write_text
from lpl_lightning.report.results import COMPARISON, DETAILS, FORMAT_VERSION, read_json
from lpl_lightning.report.tables import comparison_csv, comparison_markdown

_CHOOSE_BY = ("val/balanced_top1", "val/map")


def run(args: Sequence[str]) -> None:
    parser = Parser(
        prog="lpl compare",
        description="Run a recipe over methods and seeds. Run it again to resume. Other flags go to every lpl fit.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--config", "-c", action="append", required=True, help="The recipe; can be repeated.")
    add("--methods", nargs="+", required=True, help="Overlays such as ce, la_lpl or my.yaml; a+b stacks two.")
    add("--seeds", nargs="+", type=int, default=[0, 1, 2], help="By default 0 1 2.")
    add("--grid", action="append", default=[], help="[METHOD:]FLAG=V1,V2, or a file such as search/paper.")
    add("--jobs", type=int, default=1, help="Runs at once.")
    add("--output", "--trainer.default_root_dir", type=Path, help="By default runs/compare/<recipe>.")
    options, flags = parser.parse_known_args(args)
    check_range("--jobs", options.jobs, 1)
    recipe = [f"--config={name}" for name in options.config] + flags
    folder = options.output or Path("runs", "compare", Arguments.parse(recipe).name)
    settings = settings_by_method(list(dict.fromkeys(options.methods)), options.grid)
    _Comparison(folder, recipe, settings, list(dict.fromkeys(options.seeds)), options.jobs).run()


class _Comparison:
    """Tries every setting with the first seed, then gives the best on validation data the other seeds."""

    def __init__(
        self, folder: Path, recipe: list[str], settings: dict[str, list[Setting]], seeds: list[int], jobs: int
    ) -> None:
        self.folder, self.recipe, self.settings, self.seeds, self.jobs = folder, recipe, settings, seeds, jobs
        self.failures: dict[Path, str] = {}
        arguments = Arguments.parse(recipe)
        for flag in ("seed_everything", "ckpt_path"):
            if arguments.take(flag):
                raise LPLError(f"lpl compare sets --{flag} itself. Leave it out.")
        if any(len(candidates) > 1 for candidates in settings.values()):
            data = arguments.merged().get("data", {}).get("init_args", {})
            for name in ("val_fraction", "test_fraction"):  # neither acts where the data has that split
                if not float(arguments.take(f"data.{name}") or data.get(name) or 0):
                    self.recipe = [*self.recipe, f"--data.{name}=0.1"]

    def run(self) -> None:
        search = [self._trial(m, setting, self.seeds[0]) for m in self.settings for setting in self.settings[m]]
        if len({trial.folder for trial in search}) < len(search):
            raise LPLError("Two methods or grid values are the same. Give each once.")
        plain = [m for m, candidates in self.settings.items() if len(candidates) == 1]
        self._run(search + [self._trial(m, self.settings[m][0], seed) for seed in self.seeds[1:] for m in plain])
        chosen = {m: setting for m in self.settings if m not in plain and (setting := self._chosen(m)) is not None}
        self._run([self._trial(m, setting, seed) for seed in self.seeds[1:] for m, setting in chosen.items()])
        print(f"\n{self._save()}\nSaved in {self.folder}\nPlots: lpl report {shlex.quote(str(self.folder))}")
        if self.failures:
            raise LPLError(f"{len(self.failures)} run(s) failed, as said above. Repeat the command to try them again.")

    def _trial(self, method: str, setting: Setting, seed: int) -> Trial:
        parts = [method] if Path(method).is_file() else method.split("+")
        overlays = [f"method/{part}" if f"method/{part}" in shipped_names() else part for part in parts]
        args = [*self.recipe, *(f"--config={name}" for name in overlays)]
        args += [*(f"--{flag}={value}" for flag, value in setting.items()), f"--seed_everything={seed}"]
        name = "+".join(Path(part).stem for part in parts)
        return Trial(self.folder / _file_name(name) / _file_name(_label(setting)) / f"seed_{seed}", args)

    def _run(self, trials: list[Trial]) -> None:
        for trial in trials:
            trial.check()
        waiting = [trial for trial in trials if not trial.scores]
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if waiting:
            print(f"Running {len(waiting)} run(s), {self.jobs} at a time, in {self.folder}", flush=True)
        pool = ThreadPoolExecutor(self.jobs)
        try:
            futures = {pool.submit(trial.run, max(1, cores // self.jobs)): trial for trial in waiting}
            for number, future in enumerate(as_completed(futures), 1):
                if failure := future.result():
                    self.failures[futures[future].folder] = failure
                name = futures[future].folder.relative_to(self.folder)
                print(f"[{number}/{len(waiting)}] {name}: {f'FAILED: {failure}' if failure else 'done'}", flush=True)
                self._save()
        finally:
            pool.shutdown(cancel_futures=True)

    def _validation_score(self, method: str, setting: Setting) -> float | None:
        scores = self._trial(method, setting, self.seeds[0]).scores
        if scores and not any(key in scores for key in _CHOOSE_BY):
            raise LPLError("A grid is chosen on validation data, but the runs have no validation scores.")
        return next((scores[key] for key in _CHOOSE_BY if key in scores), None)

    def _chosen(self, method: str) -> Setting | None:
        if len(candidates := self.settings[method]) == 1:
            return candidates[0]
        scores = [self._validation_score(method, setting) for setting in candidates]
        best = max((score for score in scores if score is not None), default=None)
        return None if best is None else candidates[scores.index(best)]

    def _save(self) -> str:
        rows: list[dict[str, Any]] = []
        for method, candidates in self.settings.items():
            setting = self._chosen(method)
            trials = {} if setting is None else {seed: self._trial(method, setting, seed) for seed in self.seeds}
            runs = [
                {"seed": seed, "folder": trial.folder.relative_to(self.folder).as_posix(), "scores": trial.scores}
                for seed, trial in trials.items()
                if trial.scores
            ]
            tried = [] if len(candidates) == 1 else candidates
            search = [{"setting": each, "validation": self._validation_score(method, each)} for each in tried]
            rows.append({"method": method, "setting": _label(setting or {}), "runs": runs, "search": search})
        comparison = {"format_version": FORMAT_VERSION, "recipe": self.recipe, "seeds": self.seeds, "methods": rows}
        write_text(self.folder / COMPARISON, json.dumps(comparison, indent=2))
        write_text(self.folder / "comparison.csv", comparison_csv(rows))
        details = [self.folder / run["folder"] / DETAILS for row in rows for run in row["runs"][:1]]
        tests_on_val = any(read_json(file).get("tests_on_val") for file in details if file.is_file())
        write_text(self.folder / "comparison.md", markdown := comparison_markdown(rows, tests_on_val=tests_on_val))
        return markdown


def _label(setting: Setting) -> str:
    return ",".join(f"{flag.removeprefix('model.').removeprefix('perturbation.')}={v}" for flag, v in setting.items())


def _file_name(text: str) -> str:
    safe = re.sub(r"[^\w=,.+-]|^\.", "_", text)[:80]
    return safe if safe == text else f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
