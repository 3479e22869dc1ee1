"""The files in which results are kept, and the scores and paired differences that are read from them."""

import io
import json
import statistics
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from lpl_lightning.functional import frequency_groups
from lpl_lightning.metrics.influence import Estimate
from lpl_lightning.metrics.scores import Pairing, difference_of
from lpl_lightning.readers.text import read_text
from lpl_lightning.runs.outcomes import Outcomes
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, explaining

METRICS = "metrics.json"
DETAILS = "details.json"
COMPARISON = "comparison.json"
REVIEW = "review.csv"
PAGE = "report.html"
WITH_UNSEEN = "with_unseen"  # the test images, together with those of classes that the model does not know
IMAGE_RESULTS = {stage: f"images_{stage}.npz" for stage in ("cv", "val", "test", WITH_UNSEEN)}
RECORDED_FILES = (METRICS, DETAILS, REVIEW, *IMAGE_RESULTS.values())
RESULT_FILES = (*RECORDED_FILES, PAGE)
FORMAT_VERSION = 2
ExamplesByKind = dict[str, list[dict[str, Any]]]
Details = Mapping[str, Any]

ComparisonRow = Mapping[str, Any]
"""A row of ``comparison.json``."""
_COMPARED = ("balanced_top1", "map")


def read_text_at(path: files.Location) -> str:
    """Decode the text file at a path or URL."""
    with files.local_copy(path) as local:
        try:
            return read_text(local)
        except LPLError as error:
            raise LPLError(str(error).replace(str(local), str(path))) from error


def read_json(path: files.Location) -> dict[str, Any]:
    with explaining((ValueError, RecursionError), f"{path} is not valid JSON", "Restore it, or run again."):
        content = json.loads(read_text_at(path))
    version = content.get("format_version", 1) if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise LPLError(f"{path} is not a file of results. Move it away.")
    if version > FORMAT_VERSION:
        raise LPLError(f"{path} has format version {version}, newer than this release. Upgrade lpl_lightning.")
    return content


def read_json_if_there(path: files.Location) -> dict[str, Any]:
    return read_json(path) if files.is_file(path) else {}


@dataclass(frozen=True)
class ImageResults:
    """What a run keeps of one split's images.

    Attributes:
        pairing: What pairs the run with another, if it has a score to compare.
        examples: The images that its report shows, by kind.
        outcomes: Those of multi-label data are not stored.
        identity: A checksum of the files' names, if there are files.
        keys: For each outcome, a number that stands for the content of its file and its box.
        groups: For each outcome, its group.
    """

    pairing: Pairing | None
    examples: ExamplesByKind
    outcomes: Outcomes | None = None
    identity: int | None = None
    keys: np.ndarray | None = None
    groups: np.ndarray | None = None


def write_image_results(folder: files.Location, stage: str, results: ImageResults) -> None:
    outcomes = results.outcomes
    assert outcomes is not None
    arrays: dict[str, Any] = {"image": outcomes.images.numpy()}
    if not outcomes.multilabel:
        arrays["target"] = outcomes.target.numpy()
        arrays["predicted"] = outcomes.said.numpy()
        arrays["probability"] = outcomes.confidence.numpy()
    if results.keys is not None:
        arrays |= {"key": results.keys, "group": results.groups}
    notes: dict[str, Any] = {"examples": results.examples, "identity": results.identity}
    if results.pairing is not None:
        estimate, checksum, grouped = results.pairing
        arrays |= {"influence": estimate.influence, "shares": estimate.shares}
        notes |= {"value": estimate.value, "step": estimate.step, "checksum": checksum, "grouped": grouped}
    arrays["notes"] = np.frombuffer(json.dumps(notes).encode(), dtype=np.uint8)
    with files.atomic_write(files.join(folder, IMAGE_RESULTS[stage])) as file:
        np.savez_compressed(file, **arrays)


def read_image_results(folder: files.Location, stage: str) -> ImageResults:
    """A run that has no such file, like those of format 1, has empty results."""
    path = files.join(folder, IMAGE_RESULTS[stage])
    if not files.is_file(path):
        return ImageResults(None, {})
    content = io.BytesIO(files.read_bytes(path))
    with explaining(
        (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error),
        f"{path} is damaged",
        "Delete it to go on without it.",
    ):
        arrays = np.load(content, allow_pickle=False)
        notes = json.loads(arrays["notes"].tobytes())
        pairing = None
        if "influence" in arrays:
            estimate = Estimate(notes["value"], arrays["influence"], arrays["shares"], notes["step"])
            pairing = Pairing(estimate, notes["checksum"], notes["grouped"])
        outcomes = None
        if "predicted" in arrays:
            columns = [torch.from_numpy(arrays[name]) for name in ("image", "target", "predicted", "probability")]
            outcomes = Outcomes(*columns, torch.zeros(len(arrays["image"]), 0))  # type: ignore[call-arg]
        return ImageResults(
            pairing, notes["examples"], outcomes, notes.get("identity"), arrays.get("key"), arrays.get("group")
        )


def shown_stage(details: Details) -> str:
    """Return the split that a report is about."""
    return next((stage for stage in ("test", "val", "cv") if details.get(stage)), "test")


@dataclass(frozen=True)
class SplitScores:
    """A view of ``metrics.json`` and ``details.json``. What an older run has not recorded is None."""

    metrics: Mapping[str, float]
    details: Details
    stage: str

    @property
    def recorded(self) -> Details:
        return self.details.get(self.stage) or {}

    @property
    def multilabel(self) -> bool:
        return self.details["data"]["task"] == "multi_label"

    @property
    def noun(self) -> str:
        return "label" if self.multilabel else "class"

    @property
    def kind(self) -> str:
        """``test``, ``validation`` or ``out-of-fold``."""
        if self.stage == "cv":
            return "out-of-fold"
        return "validation" if self.stage == "val" or self.details.get("tests_on_val") else "test"

    @property
    def title(self) -> str:
        if self.stage == "cv":
            return "cross-validation" + ", before adapters" * bool(self.details.get("cv_before_adapters"))
        return self.kind if self.stage in ("val", "test") else self.stage

    def value(self, score: str) -> float | None:
        """A user's own score, such as ``val_acc``, is a stage by itself."""
        return self.metrics.get(score if score == self.stage else f"{self.stage}/{score}")

    def interval(self, score: str) -> list[float] | None:
        """Return the score and the ends of its interval."""
        return self.recorded.get("intervals", {}).get(score)

    @cached_property
    def per_class(self) -> np.ndarray | None:
        """Each class's recall or average precision, with NaN for one that was not scored."""
        classes = self.recorded.get("classes")
        if classes is not None:
            return np.array(classes["average_precision" if self.multilabel else "recall"], dtype=float)[:, 0]
        values = self.recorded.get("per_class")
        return None if values is None else np.array(values, dtype=float).reshape(-1)

    def classes_if_not_all(self, score: str = "") -> str:
        """Return ``2 of 20`` if only so many of the classes that the score is about were scored, and else nothing."""
        if self.per_class is None or not self.details.get("data"):
            return ""
        scored = ~np.isnan(self.per_class)
        counts = torch.tensor(self.details["data"]["class_counts"])
        members = frequency_groups(counts, multilabel=self.multilabel).get(score.partition("_")[2])
        if members is not None:
            scored = scored[members.numpy()]
        return "" if scored.all() else f"{scored.sum():,} of {len(scored):,}"

    def on_classes(self, score: str = "") -> str:
        """Return the words that follow such a score: ``on 2 of 20 classes``."""
        scored = self.classes_if_not_all(score)
        return scored and f"on {scored} {'labels' if self.multilabel else 'classes'}"


def scores_of_run(folder: files.Location, run: Mapping[str, Any]) -> SplitScores:
    """Return the split that a run is compared on: its test split, or what stands in for that."""
    details = read_json_if_there(files.join(place_of(folder, run), DETAILS))
    return SplitScores(run["scores"], details, shown_stage(details))


def what_was_scored(folder: files.Location, methods: Sequence[ComparisonRow]) -> str:
    """Return ``test``, or what stands in for it: ``validation`` or ``out-of-fold``."""
    kinds = [scores_of_run(folder, method["runs"][0]).kind for method in methods if method["runs"]]
    return next((kind for kind in kinds if kind != "test"), "test")


def with_differences(folder: files.Location, methods: Sequence[ComparisonRow]) -> list[dict[str, Any]]:
    """Give each method its ``difference`` from the best, and the ``shortfalls`` of scores that leave classes out."""
    scored = [method for method in methods if compared_score(method) is not None]
    best = max(scored, key=mean_score, default=None)
    rows = []
    for method in methods:
        difference = None
        if method is best:
            difference = {"score": compared_score(method), "value": 0.0, "low": None, "high": None, "verdict": "best"}
        elif best is not None and compared_score(method) == compared_score(best):
            difference = difference_between(folder, method, best)
        rows.append({**method, "difference": difference, "shortfalls": _classes_scored(folder, method)})
    return rows


def _classes_scored(folder: files.Location, method: ComparisonRow) -> dict[str, str]:
    if not method["runs"]:
        return {}
    scores = scores_of_run(folder, method["runs"][0])
    names = [key.removeprefix("test/") for key in scores.metrics if key.startswith("test/")]
    return {name: scores.classes_if_not_all(name) for name in names if scores.classes_if_not_all(name)}


def difference_between(folder: files.Location, first: ComparisonRow, second: ComparisonRow) -> dict[str, Any]:
    """Return the first's mean score minus the second's. Runs that cannot be paired give no interval."""
    value = mean_score(first) - mean_score(second)
    difference = {"score": compared_score(first), "value": value, "low": None, "high": None, "verdict": "unknown"}
    runs = (*first["runs"], *second["runs"])
    results = [read_image_results(place_of(folder, run), scores_of_run(folder, run).stage) for run in runs]
    pairings = [result.pairing for result in results if result.pairing is not None]
    identities = {result.identity for result in results} - {None}
    if len(pairings) < len(results) or len({pairing.checksum for pairing in pairings}) > 1 or len(identities) > 1:
        return difference
    paired = difference_of(pairings[: len(first["runs"])], pairings[len(first["runs"]) :])
    verdict = "better" if paired.value > 0 else "worse"
    return difference | {"low": paired.low, "high": paired.high, "verdict": "tie" if paired.tie else verdict}


def compared_score(method: ComparisonRow) -> str | None:
    for name in _COMPARED:
        if method["runs"] and all(f"test/{name}" in run["scores"] for run in method["runs"]):
            return name
    return None


def mean_score(method: ComparisonRow) -> float:
    return statistics.fmean(run["scores"][f"test/{compared_score(method)}"] for run in method["runs"])


def place_of(folder: files.Location, run: Mapping[str, Any]) -> str:
    """Runs that were compared after the fact share no folder."""
    return files.join(folder, run["folder"]) if folder else run["folder"]
