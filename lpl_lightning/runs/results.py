"""The files in which results are kept. Those per image are NumPy archives with no pickle."""

import io
import json
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from lpl_lightning.metrics.influence import Estimate
from lpl_lightning.metrics.scores import Pairing
from lpl_lightning.readers.text import read_text
from lpl_lightning.runs.outcomes import Outcomes
from lpl_lightning.utilities import files
from lpl_lightning.utilities.errors import LPLError, first_line

METRICS = "metrics.json"
DETAILS = "details.json"
COMPARISON = "comparison.json"
REVIEW = "review.csv"
PAGE = "report.html"
IMAGE_RESULTS = {stage: f"images_{stage}.npz" for stage in ("cv", "val", "test")}
RECORDED_FILES = (METRICS, DETAILS, REVIEW, *IMAGE_RESULTS.values())
RESULT_FILES = (*RECORDED_FILES, PAGE)
FORMAT_VERSION = 2
ExamplesByKind = dict[str, list[dict[str, Any]]]


def read_text_at(path: files.Location) -> str:
    """Decode the text file at a path or URL."""
    with files.local_copy(path) as local:
        try:
            return read_text(local)
        except LPLError as error:
            raise LPLError(str(error).replace(str(local), str(path))) from error


def read_json(path: files.Location) -> dict[str, Any]:
    text = read_text_at(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise LPLError(f"{path} is not valid JSON ({first_line(error)}). Restore it, or run again.") from error
    version = content.get("format_version", 1) if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise LPLError(f"{path} is not a file of results. Move it away.")
    if version > FORMAT_VERSION:
        raise LPLError(f"{path} has format version {version}, newer than this release. Upgrade lpl_lightning.")
    return content


@dataclass(frozen=True)
class ImageResults:
    """What a run keeps of one split's images.

    Attributes:
        pairing: What pairs the run with another, if it has a score to compare.
        examples: The images that its report shows, by kind.
        outcomes: Those of multi-label data are not stored.
        identity: A checksum of the files' names, if there are files.
    """

    pairing: Pairing | None
    examples: ExamplesByKind
    outcomes: Outcomes | None = None
    identity: int | None = None


def write_image_results(folder: files.Location, stage: str, results: ImageResults) -> None:
    outcomes = results.outcomes
    assert outcomes is not None
    arrays: dict[str, Any] = {"image": outcomes.images.numpy()}
    if not outcomes.multilabel:
        arrays["target"] = outcomes.target.numpy()
        arrays["predicted"] = outcomes.said.numpy()
        arrays["probability"] = outcomes.confidence.numpy()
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
    with files.open_binary(path) as file:
        content = io.BytesIO(file.read())
    try:
        arrays = np.load(content, allow_pickle=False)
        notes = json.loads(arrays["notes"].tobytes())
        pairing = None
        if "influence" in arrays:
            estimate = Estimate(notes["value"], arrays["influence"], arrays["shares"], notes["step"])
            pairing = Pairing(estimate, notes["checksum"], notes["grouped"])
        outcomes = None
        if "predicted" in arrays:
            columns = (arrays[name] for name in ("image", "target", "predicted", "probability"))
            outcomes = Outcomes(*map(torch.from_numpy, columns), logits=torch.zeros(len(arrays["image"]), 0))
        return ImageResults(pairing, notes["examples"], outcomes, notes.get("identity"))
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise LPLError(f"{path} is damaged ({first_line(error)}). Delete it to go on without it.") from error
