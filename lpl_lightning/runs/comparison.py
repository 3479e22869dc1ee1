"""Running a recipe over methods, seeds and grids of settings."""

import hashlib
import itertools
import json
import os
import re
import shlex
import tempfile
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from pathlib import Path
from typing import Any

import yaml

from lpl_lightning.runs.configs import as_flag_value, find_config, read_yaml
from lpl_lightning.runs.results import COMPARISON, FORMAT_VERSION, what_was_scored, with_differences
from lpl_lightning.runs.shipped import shipped_names
from lpl_lightning.runs.tables import comparison_csv, comparison_markdown, comparison_tex
from lpl_lightning.runs.trials import Trial, TrialDisplay
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, listing, show

_CHOOSE_BY = ("val/balanced_top1", "val/map")
_SECONDS_BETWEEN_LOOKS = 0.5
Setting = dict[str, str]
Ranges = dict[str, list[Any]]


class Comparison:
    """Tries every setting with the first seed, then gives the best on validation data the other seeds."""

    def __init__(
        self, folder: str, recipe: list[str], settings: dict[str, list[Setting]], seeds: list[int], jobs: int
    ) -> None:
        self.folder = folder
        self.recipe = recipe
        self.settings = settings
        self.seeds = seeds
        self.jobs = jobs
        self.failures = 0

    def run(self) -> None:
        searched = [method for method, candidates in self.settings.items() if len(candidates) > 1]
        plain = [method for method in self.settings if method not in searched]
        self._run(self._first_seeds() + self._other_seeds(plain))
        self._run(self._other_seeds(searched))
        table = self._save()
        show(f"\n{table}\nSaved in {self.folder}\nReport: lpl report {shlex.quote(self.folder)}")
        if self.failures:
            raise LPLError(f"{self.failures} run(s) failed, as said above. Repeat the command to try them again.")

    def _first_seeds(self) -> list[Trial]:
        trials = [
            self._trial(method, setting, self.seeds[0]) for method, own in self.settings.items() for setting in own
        ]
        if len({trial.folder for trial in trials}) < len(trials):
            raise LPLError("Two methods or grid values are the same. Give each once.")
        return trials

    def _other_seeds(self, methods: list[str]) -> list[Trial]:
        chosen = {method: setting for method in methods if (setting := self._chosen(method)) is not None}
        return [self._trial(method, setting, seed) for seed in self.seeds[1:] for method, setting in chosen.items()]

    def _trial(self, method: str, setting: Setting, seed: int) -> Trial:
        parts = [method] if files.is_file(method) else method.split("+")
        shipped = shipped_names()
        args = list(self.recipe)
        for part in parts:
            overlay = f"method/{part}" if f"method/{part}" in shipped else part
            args.append(f"--config={overlay}")
        args += [f"--{flag}={value}" for flag, value in setting.items()]
        args.append(f"--seed_everything={seed}")
        name = "+".join(Path(part).stem for part in parts)
        return Trial(files.join(self.folder, _file_name(name), _file_name(_label(setting)), f"seed_{seed}"), args)

    def _name(self, trial: Trial) -> str:
        """The trial's folder inside the comparison's."""
        return Path(trial.folder).relative_to(self.folder).as_posix()

    def _run(self, trials: list[Trial]) -> None:
        for trial in trials:
            trial.check()
        waiting = [trial for trial in trials if not trial.scores]
        if not waiting:
            return
        show(f"Running {len(waiting)} run(s), {self.jobs} at a time, in {self.folder}")
        threads = max(1, _cores() // self.jobs)
        running: dict[Future[str | None], str] = {}
        with (
            tempfile.TemporaryDirectory() as status_folder,
            ThreadPoolExecutor(self.jobs) as pool,
            closing(TrialDisplay(len(waiting), self.jobs)) as display,
        ):
            while waiting or running:
                while waiting and len(running) < self.jobs:
                    trial = waiting.pop(0)
                    status_file = Path(status_folder, f"{len(waiting)}.json")
                    display.start(self._name(trial), status_file)
                    running[pool.submit(trial.run, threads, status_file)] = self._name(trial)
                display.refresh()
                ended, _ = wait(running, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED)
                for future in ended:
                    failure = future.result()
                    if failure is not None:
                        self.failures += 1
                    display.finish(running.pop(future), failure)
                    self._save()

    def _validation_score(self, method: str, setting: Setting) -> float | None:
        scores = self._trial(method, setting, self.seeds[0]).scores
        if scores and scores.keys().isdisjoint(_CHOOSE_BY):
            raise LPLError("A grid is chosen on validation data, but the runs have no validation scores.")
        return next((scores[key] for key in _CHOOSE_BY if key in scores), None)

    def _chosen(self, method: str) -> Setting | None:
        candidates = self.settings[method]
        if len(candidates) == 1:
            return candidates[0]
        scores = [self._validation_score(method, setting) for setting in candidates]
        known = [score for score in scores if score is not None]
        return candidates[scores.index(max(known))] if known else None

    def _row(self, method: str) -> dict[str, Any]:
        chosen = self._chosen(method)
        trials = {} if chosen is None else {seed: self._trial(method, chosen, seed) for seed in self.seeds}
        runs = [{"seed": seed, "folder": self._name(trial), "scores": trial.scores} for seed, trial in trials.items()]
        grid = self.settings[method] if len(self.settings[method]) > 1 else []
        search = [
            {
                "setting": setting,
                "label": _label(setting),
                "validation": self._validation_score(method, setting),
                "scores": self._trial(method, setting, self.seeds[0]).scores,
            }
            for setting in grid
        ]
        return {
            "method": method,
            "setting": _label(chosen or {}),
            "runs": [run for run in runs if run["scores"]],
            "search": search,
        }

    def _save(self) -> str:
        """Write the comparison as it stands, and return its table."""
        rows = [self._row(method) for method in self.settings]
        scored_on = what_was_scored(self.folder, rows)
        rows = with_differences(self.folder, rows)
        comparison = {
            "format_version": FORMAT_VERSION,
            "recipe": self.recipe,
            "seeds": self.seeds,
            "scored_on": scored_on,
            "methods": rows,
        }
        markdown = comparison_markdown(rows, scored_on=scored_on)
        files.write_text(files.join(self.folder, COMPARISON), json.dumps(comparison, indent=2))
        files.write_text(files.join(self.folder, "comparison.csv"), comparison_csv(rows, scored_on=scored_on))
        files.write_text(files.join(self.folder, "comparison.md"), markdown)
        files.write_text(files.join(self.folder, "comparison.tex"), comparison_tex(rows, scored_on=scored_on))
        return markdown


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _label(setting: Setting) -> str:
    names = (flag.removeprefix("model.").removeprefix("perturbation.") for flag in setting)
    return ",".join(f"{name}={value}" for name, value in zip(names, setting.values(), strict=True))


def _file_name(text: str) -> str:
    safe = re.sub(r"[^\w=,.+-]|^\.", "_", text)[:80]
    if safe == text:
        return text
    return f"{safe}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"


def settings_by_method(methods: Sequence[str], grids: Sequence[str]) -> dict[str, list[Setting]]:
    """Expand ``[METHOD:]FLAG=V1,V2`` entries, and files that map methods to flags to lists, into all combinations."""
    ranges: dict[str, Ranges] = {method: {} for method in methods}
    for grid in grids:
        entries = _read_grid(grid, methods)
        used = False
        for name, flags in entries.items():
            for method in methods:
                if name == method or name in method.split("+"):
                    ranges[method] |= {str(flag).lstrip("-"): values for flag, values in flags.items()}
                    used = True
        if not used:
            raise LPLError(f"The grid {grid} is for {listing(entries)}, but --methods has none of these.")
    return {method: _combinations(flags) for method, flags in ranges.items()}


def _read_grid(grid: str, methods: Sequence[str]) -> dict[str, Ranges]:
    entries = _inline_grid(grid, methods) if "=" in grid else read_yaml(find_config(grid))
    for name, flags in entries.items():
        if not isinstance(flags, dict) or not all(isinstance(values, list) and values for values in flags.values()):
            raise LPLError(f"The grid {grid} must give each flag of {name} a list of values.")
    return entries


def _inline_grid(grid: str, methods: Sequence[str]) -> dict[str, Any]:
    target, _, text = grid.partition("=")
    method, _, flag = target.rpartition(":")
    try:
        values = yaml.safe_load(f"[{text}]")
    except yaml.YAMLError as error:
        raise LPLError(f"Cannot read the grid {grid}. Write it like la:model.perturbation.strength=0.5,1,2.") from error
    names = [method] if method else methods
    return {name: {flag: values} for name in names}


def _combinations(ranges: Ranges) -> list[Setting]:
    return [
        dict(zip(ranges, map(as_flag_value, values), strict=True)) for values in itertools.product(*ranges.values())
    ]
