"""What a model said of each image, the classes that it confuses, and the mistakes that a report shows."""

import base64
import io
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from PIL import Image
from scipy import sparse
from torch import Tensor
from torch.utils.data import DistributedSampler

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.datasets import raw_image
from lpl_lightning.data.images import Intensity, UnreadableImageError, open_image
from lpl_lightning.data.images.crops import Crops
from lpl_lightning.data.sampling import ShardedBatches
from lpl_lightning.metrics.counters import Thresholds, threshold_logits
from lpl_lightning.utilities import distributed

NO_CLASS = -1
MOST_CANDIDATES = 500  # from which a gallery takes varied ones
_MOST_OF_ONE_MISTAKE = 3
MOST_EXAMPLES = 24


@dataclass(frozen=True)
class Outcomes:
    """One row per image.

    Attributes:
        images: The positions in the split.
        target: Class indices (N,), or labels (N, C) with -1 where unknown.
        said: The predicted classes (N,), or for labels the logits (N, C).
        confidence: The predicted class's probability. For labels it is zero.
        logits: Of single-label data with groups (N, C), to judge each group by. Otherwise they have no columns.
        given: Which labels are predicted (N, C). :meth:`decided` adds it, once all rows are together.
    """

    images: Tensor
    target: Tensor
    said: Tensor
    confidence: Tensor
    logits: Tensor
    given: Tensor | None = None

    @classmethod
    def of(cls, images: Tensor, logits: Tensor, target: Tensor, *, grouped: bool = False) -> "Outcomes":
        logits = logits.detach().float()
        if target.ndim == 2:
            return cls(images, target.to(torch.int8), logits, logits.new_zeros(len(logits)), logits[:, :0])
        highest, predicted = logits.max(1)
        return cls(
            images,
            target,
            predicted,
            (highest - logits.logsumexp(1)).exp(),
            logits if grouped else logits[:, :0].clone(),
        )

    @classmethod
    def joined(cls, parts: list["Outcomes"]) -> "Outcomes":
        """Return the parts as one, on the CPU."""
        columns = zip(*(part.columns() for part in parts), strict=True)
        return cls(*(torch.cat(column).cpu() for column in columns))

    @property
    def multilabel(self) -> bool:
        return self.target.ndim == 2

    def decided(self, thresholds: Thresholds) -> "Outcomes":
        if not self.multilabel or self.given is not None:
            return self
        return replace(self, given=self.said >= threshold_logits(thresholds, self.said.shape[1]))

    def columns(self) -> tuple[Tensor, ...]:
        return self.images, self.target, self.said, self.confidence, self.logits

    def take(self, rows: Tensor) -> "Outcomes":
        return Outcomes(*(column[rows] for column in self.columns()))


class PassCollector:
    """Collects one process's part of one pass over a loader."""

    def __init__(self, loader: Any, *, grouped: bool = False) -> None:
        self._grouped = grouped
        sampler = getattr(loader, "sampler", None)
        self._parts: list[Outcomes] = []
        self._seen = 0
        self._own_images: Tensor | None = None
        self._unpadded_size: int | None = None
        self.labels = None
        if isinstance(sampler, ShardedBatches):
            if sampler.sampling is None:
                self._own_images = torch.cat([torch.from_numpy(draw.images) for draw in sampler])
                self.labels = sampler.labels
        elif isinstance(sampler, DistributedSampler):
            self._unpadded_size = len(sampler.dataset)  # type: ignore[arg-type]

    def add(self, logits: Tensor, target: Tensor) -> None:
        start = self._seen
        self._seen += len(target)
        if self._own_images is not None and self._seen <= len(self._own_images):
            images = self._own_images[start : self._seen]
        else:  # a DistributedSampler deals the images out like cards
            self.labels = None
            images = torch.arange(start, self._seen) * distributed.world_size() + distributed.rank()
        self._parts.append(Outcomes.of(images, logits, target, grouped=self._grouped))

    def leave_device(self) -> None:
        if self._parts:
            self._parts = [Outcomes.joined(self._parts)]

    def gather(self) -> Outcomes | None:
        """Return all processes' outcomes in the loader's order, each image once. Every process must call it."""
        self.leave_device()
        parts = list(chain.from_iterable(distributed.gather_objects(self._parts)))
        if not parts:
            return None
        outcomes = Outcomes.joined(parts)
        rows = outcomes.images.argsort()
        if self._unpadded_size is not None:
            rows = rows[outcomes.images[rows] < self._unpadded_size]
        return outcomes.take(rows)


class Finding(NamedTuple):
    """An image on which the model and the data disagree.

    Attributes:
        image: Its position in the split.
        given: Its class or, in multi-label data, a label that the model misses, or else -1.
        said: The model's class, or a label that only the model gives, or else -1.
        probability: The model's, of ``said`` or, without one, of ``given``.
    """

    image: int
    given: int
    said: int
    probability: float


def count_confusions(outcomes: Outcomes) -> np.ndarray:
    """Return rows of true class, predicted class and images, the commonest first.

    Two labels are confused in an image where one is missed and the other wrongly given.
    """
    if outcomes.multilabel:
        missed, added = _wrong_cells(outcomes)
        table = (_sparse(missed).T @ _sparse(added)).tocoo()
        pairs = np.stack([table.row, table.col], axis=1)
        counts = table.data
    else:
        both = torch.stack([outcomes.target, outcomes.said], dim=1)
        pairs, counts = np.unique(both[_is_wrong(outcomes)].numpy(), axis=0, return_counts=True)
    order = np.lexsort((pairs[:, 1], pairs[:, 0], -counts))
    return np.column_stack([pairs[order], counts[order]])


def commonest_confusions(confusions: np.ndarray, num_classes: int) -> list[list[int] | None]:
    """Return, for each class, what it is most often taken for, and in how many images."""
    commonest: list[list[int] | None] = [None] * num_classes
    for given, said, images in confusions[np.unique(confusions[:, 0], return_index=True)[1]].tolist():
        commonest[given] = [said, images]
    return commonest


def images_of_pair(outcomes: Outcomes, given: int, said: int) -> list[Finding]:
    """Return the images in which ``given`` is taken for ``said``, the surest first."""
    if outcomes.multilabel:
        missed, added = _wrong_cells(outcomes, [given, said])
        rows = missed[:, 0] & added[:, 1]
        probabilities = outcomes.said[rows, said].sigmoid()
    else:
        rows = (outcomes.target == given) & (outcomes.said == said)
        probabilities = outcomes.confidence[rows]
    found = zip(outcomes.images[rows].tolist(), probabilities.tolist(), strict=True)
    findings = [Finding(image, given, said, probability) for image, probability in found]
    return sorted(findings, key=lambda finding: -finding.probability)


def surest_mistakes(outcomes: Outcomes, most: int) -> list[Finding]:
    if outcomes.multilabel:
        return _surest_wrong_labels(outcomes, most)
    wrong = outcomes.take(_is_wrong(outcomes))
    surest = wrong.take(wrong.confidence.argsort(descending=True, stable=True)[:most])
    return [Finding(*row) for row in zip(*(column.tolist() for column in surest.columns()[:4]), strict=True)]


def varied(findings: list[Finding], related: Mapping[int, int], most: int) -> list[Finding]:
    """Return the first findings, but one of any related images, and at most three of a mistake if there are others.

    ``related`` gives each image an id that it shares with its group or its look-alikes.
    """
    firsts: dict[tuple[int, int, int], Finding] = {}
    for finding in findings:
        firsts.setdefault((related[finding.image], finding.given, finding.said), finding)
    distinct = list(firsts.values())
    seen: Counter[tuple[int, int]] = Counter()
    is_surplus = []
    for finding in distinct:
        seen[finding.given, finding.said] += 1
        is_surplus.append(seen[finding.given, finding.said] > _MOST_OF_ONE_MISTAKE)
    places = np.argsort(is_surplus, kind="stable")[:most]
    return [distinct[place] for place in np.sort(places)]


def _surest_wrong_labels(outcomes: Outcomes, most: int) -> list[Finding]:
    """Wrongly given and missed labels take turns, since their logits are not on one scale."""
    missed, added = _wrong_cells(outcomes)
    extra = _highest_cells(outcomes.said, added, most)
    lacking = _highest_cells(-outcomes.said, missed, most)
    findings = []
    for row, label in list(filter(None, chain.from_iterable(zip_longest(extra, lacking))))[:most]:
        given, said = (NO_CLASS, label) if added[row, label] else (label, NO_CLASS)
        findings.append(Finding(int(outcomes.images[row]), given, said, float(outcomes.said[row, label].sigmoid())))
    return findings


def _highest_cells(values: Tensor, among: Tensor, most: int) -> list[tuple[int, int]]:
    """Return rows and columns, with no row twice."""
    highest, columns = values.masked_fill(~among, -torch.inf).max(1)
    rows = highest.argsort(descending=True, stable=True)[:most]
    return [(row, int(columns[row])) for row in rows.tolist() if among[row].any()]


def _is_wrong(outcomes: Outcomes) -> Tensor:
    return (outcomes.target >= 0) & (outcomes.said != outcomes.target)


def _wrong_cells(outcomes: Outcomes, labels: list[int] | None = None) -> tuple[Tensor, Tensor]:
    """Return the labels that are missed, and those that are wrongly given."""
    assert outcomes.given is not None
    columns = slice(None) if labels is None else labels
    given = outcomes.given[:, columns]
    target = outcomes.target[:, columns]
    return (target == 1) & ~given, (target == 0) & given


def _sparse(cells: Tensor) -> sparse.csr_array:
    return sparse.csr_array(cells.numpy()).astype(np.int64)


class Size(NamedTuple):
    side: int
    most_bytes: int


LARGE = Size(448, 22_000)

SMALL = Size(160, 5_000)


def as_jpeg(image: Image.Image, size: Size) -> str:
    """Return a JPEG in base 64. A picture with much detail is shrunk further, so that the page stays small."""
    side = size.side
    while True:
        small = image.copy()
        small.thumbnail((side, side))
        small.info.clear()  # comments and the like may be private, and of any size
        encoded = io.BytesIO()
        small.save(encoded, "JPEG", quality=80, optimize=True)
        if encoded.tell() <= size.most_bytes:
            return base64.b64encode(encoded.getvalue()).decode()
        side = int(0.85 * max(small.size))


def outline_of(image: Image.Image) -> np.ndarray:
    """Return a unit vector, whose product with another's is the correlation of the two pictures."""
    pixels = np.asarray(image.convert("L").resize((16, 16)), dtype=float).reshape(-1)
    pixels -= pixels.mean()
    return pixels / max(np.linalg.norm(pixels), 1e-9)


def example_of(finding: Finding, split: Split | None) -> dict[str, Any]:
    """Return the finding as plain data, with ``path`` or ``jpeg`` where its image can be had."""
    example: dict[str, Any] = finding._asdict()
    if split is None:
        return example
    if box := split.box(finding.image):
        example["box"] = list(box)
    if split.has_files:
        if split.intensity is not None:
            example["intensity"] = asdict(split.intensity)
        return example | {"path": os.path.abspath(split.name(finding.image))}
    example["image"] = int(split.index[finding.image])
    with isolate_rng(include_cuda=False):  # a Dataset may draw random numbers
        image = raw_image(split, finding.image)
    if isinstance(image, Image.Image):
        example["jpeg"] = as_jpeg(image, LARGE)
    return example


def picture_of(example: Mapping[str, Any], size: Size) -> Image.Image | None:
    """Return the image, or None if it is not to be had, or not any more."""
    if "jpeg" in example:
        return Image.open(io.BytesIO(base64.b64decode(example["jpeg"])), formats=["JPEG"])
    if not os.path.isfile(example.get("path", "")):
        return None
    intensity = Intensity(**example["intensity"]) if "intensity" in example else None
    try:
        if "box" in example:
            return Crops([example["path"]], [example["box"]]).open(0, intensity)
        return open_image(example["path"], at_least=size.side, intensity=intensity)
    except UnreadableImageError:
        return None
