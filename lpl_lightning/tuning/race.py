"""Choosing the backbone and its features, by cross-validation on a sample of the training images."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.images.intensity import grid_of
from lpl_lightning.features.embedding import Embedder
from lpl_lightning.functional.folds import copies_as_groups, places_in_class, positives_of
from lpl_lightning.metrics import Scores, paired_difference
from lpl_lightning.networks import Backbone, BackboneChoice, JoinedBackbones, TransformersBackbone
from lpl_lightning.networks.pretrained import Repository
from lpl_lightning.tuning.cross_validation import CrossValidation, FeatureRows, HeadTrainer, shuffled
from lpl_lightning.tuning.head_training import COSINE_SCALE, taken_apart, task_of, usual_head
from lpl_lightning.tuning.search import CORRECTIONS
from lpl_lightning.tuning.table import race_as_text
from lpl_lightning.utilities import distributed
from lpl_lightning.utilities.messages import LPLError, first_line, inform, listing, percent, warn
from lpl_lightning.utilities.progress import duration

_FEWEST_IMAGES = 400
_FIRST_PER_CLASS = 4
_SECOND_ROUND_IMAGES = 2000
_POINTS_PER_DOUBLING = 0.005
MOST_FEATURES = 4608  # the time to whiten them grows with the cube of their number

Judge = Callable[[Tensor], Scores | None]
"""Cross-validates features (N, D). None means that there are too few images."""


class FeatureChoice(NamedTuple):
    """Arguments for ``TransformersBackbone.use_features``, their scores, and sentences that give the reasons."""

    middle_block: bool
    tiles: list[int]
    scores: Scores | None
    reasons: list[str]

    def of(self, features: Tensor, network: TransformersBackbone) -> Tensor:
        """Return the chosen ones (N, D) among the features of all tiles and both blocks (N, tiles, width)."""
        return features[:, self.tiles, : network.tile_width(self.middle_block)].flatten(1)


def choose_features(
    features: Tensor, network: TransformersBackbone, channels: list[str], judge: Judge
) -> FeatureChoice:
    """Join the tiles, the best first, until one lowers the score. Then add the middle block if that raises it.

    Args:
        features: Of all tiles and both blocks, shape (N, tiles, width).
        network: It gave them.
        channels: What each tile shows.
        judge: Scores a choice.
    """

    def tried(tiles: list[int], middle_block: bool = False) -> FeatureChoice:
        choice = FeatureChoice(middle_block, sorted(tiles), None, [])
        return choice._replace(scores=judge(choice.of(features, network)))

    width = network.tile_width(middle_block=False)
    alone = [tried([tile]) for tile in range(features.shape[1])]
    best, *others = sorted(alone, key=lambda choice: -score_of(choice.scores))
    for other in others[: max(0, MOST_FEATURES // width - 1)]:
        joined = tried(best.tiles + other.tiles)
        if score_of(joined.scores) < score_of(best.scores):
            break
        best = joined
    reasons = []
    if others:
        used = ", ".join(channels[tile] for tile in best.tiles)
        scores = ", ".join(
            f"{name}: {percent(score_of(each.scores))}" for name, each in zip(channels, alone, strict=True)
        )
        reasons.append(f"{network.name} sees each channel apart, and uses {used}. Their scores alone are {scores}.")
    if best.scores is not None and width < features.shape[2] <= MOST_FEATURES / len(best.tiles):
        both = tried(best.tiles, middle_block=True)
        scores = f"{percent(score_of(both.scores))} with it, and {percent(score_of(best.scores))} without"
        best = max(best, both, key=lambda choice: score_of(choice.scores))
        verb = "adds" if best is both else "does not add"
        reasons.append(f"{network.name} {verb} an earlier layer's view of the image: a sample scores {scores}.")
    return best._replace(reasons=reasons)


def score_of(scores: Scores | None) -> float:
    return 0.0 if scores is None else scores.headline["map" if scores.multilabel else "balanced_top1"].value


@dataclass(eq=False)
class _Entry:
    """A candidate or a pair, with its score in the last round that it took part in."""

    members: Sequence[TransformersBackbone]
    seconds_per_image: float
    scores: Scores | None = None
    note: str | None = None

    @property
    def name(self) -> str:
        return " + ".join(member.name for member in self.members)

    @property
    def score(self) -> float | None:
        return None if self.scores is None else score_of(self.scores)

    @property
    def merit(self) -> float:
        return merit(self.score or 0, sum(weight.numel() for member in self.members for weight in member.parameters()))


@dataclass
class Race:
    """All processes hold it together, and get the same winner.

    Attributes:
        split: The training images.
        embedder_for: Gives a candidate's embedder.
        multilabel: Whether the score is mAP, and not balanced top-1.
        folds: Of the cross-validation.
        seed: Of the samples and the folds.
        channels: What each tile of an image shows. None leaves the candidates' features as they are.
    """

    split: Split
    embedder_for: Callable[[Backbone], Embedder]
    multilabel: bool
    folds: int
    seed: int
    channels: list[str] | None

    def __post_init__(self) -> None:
        self._target = self.split.labels.target(self.multilabel)
        self._samples = samples_of_rounds(self._target, self.seed)
        self._embedders: dict[TransformersBackbone, Embedder] = {}
        self._choices: dict[TransformersBackbone, FeatureChoice] = {}

    def of_features(self, network: TransformersBackbone) -> dict[str, Any]:
        """Make the network give its best features, and return a record of the choice."""
        self._enter(network)
        self._hold_round([_Entry([network], 0.0)], self._samples[-1])
        return {"features": self._settle([network])}

    def of_backbones(self, choice: BackboneChoice, all_images: int, *, pairs: bool) -> tuple[Backbone, dict[str, Any]]:
        """Return the winner, and a record of the choice.

        A first round drops the candidates that are clearly behind. The others and their pairs meet on a larger sample.

        Args:
            choice: The candidates.
            all_images: How many images the winner will embed, for the estimate of the time.
            pairs: Whether two candidates may win together.
        """
        networks, left_out = _obtain(choice)
        first, last = self._samples[0], self._samples[-1]
        sample = self.split.take(first.numpy())
        entries = [_Entry([each], self._enter(each).seconds_per_image(sample) * len(each.tiles)) for each in networks]
        _announce_time(entries, len(first), all_images, pairs=pairs)

        running = list(entries)
        if len(running) > 1 and first is not last:
            self._hold_round(running, first)
            running = _without_stragglers(running, len(first))
        joined = _pairs_of(running) if pairs else []
        entries += joined
        running += joined
        if len(running) > 1 or self.channels is not None:
            self._hold_round(running, last)

        winner = max(running, key=lambda entry: entry.merit)
        table = [_row(each.name, each.score, each.seconds_per_image, each.note, each is winner) for each in entries]
        table += [_row(name, None, None, reason, False) for name, reason in left_out.items()]
        inform(f"\n{race_as_text(table, 'map' if self.multilabel else 'balanced_top1')}\n")
        record = {"race": table, "features": self._settle(winner.members)}
        return winner.members[0] if len(winner.members) == 1 else JoinedBackbones(list(winner.members)), record

    def _enter(self, network: TransformersBackbone) -> Embedder:
        if self.channels is not None:
            network.use_features(middle_block=True, grid=grid_of(len(self.channels)), tiles=range(len(self.channels)))
        self._embedders[network] = self.embedder_for(network)
        return self._embedders[network]

    def _settle(self, winners: Sequence[TransformersBackbone]) -> list[str]:
        reasons = []
        for network in winners if self.channels is not None else ():
            choice = self._choices[network]
            network.use_features(middle_block=choice.middle_block, grid=network.grid, tiles=choice.tiles)
            reasons += choice.reasons
        inform(*reasons)
        return reasons

    def _hold_round(self, entries: list[_Entry], rows: Tensor) -> None:
        """Give each entry its scores on these images. Pairs come after their members."""
        sample = self.split.take(rows.numpy())
        groups = None if sample.groups is None else torch.from_numpy(sample.groups)
        features: dict[TransformersBackbone, Tensor] = {}
        for entry in entries:
            network = entry.members[0]
            if len(entry.members) > 1:
                own = JoinedBackbones.join([features[member] for member in entry.members])
            else:
                own = features[network] = self._embedders[network](sample, "sample")
            judge = partial(
                untrained_scores,
                target=self._target[rows],
                groups=copies_as_groups(own, groups),
                num_classes=sample.labels.num_classes,
                folds=self.folds,
                seed=self.seed,
            )
            if len(entry.members) == 1 and self.channels is not None:
                own = own.unflatten(1, (len(self.channels), -1))
                choice = distributed.run_on_first(partial(choose_features, own, network, self.channels, judge))
                self._choices[network] = choice
                features[network] = choice.of(own, network)
                entry.scores = choice.scores
            elif len(entry.members) > 1 and own.shape[1] > MOST_FEATURES and self.channels is not None:
                entry.note = "too many features together"
            else:
                entry.scores = distributed.run_on_first(partial(judge, own))


def _obtain(choice: BackboneChoice) -> tuple[list[TransformersBackbone], dict[str, str]]:
    """Return the candidates that every process could load, and why each of the others is left out."""
    sizes = {name: Repository.named(name).bytes_to_download() for name in choice.candidates}
    downloads = [f"{name} ({size / 1e6:,.0f} MB)" for name, size in sizes.items() if size]
    if downloads:
        inform(f"Downloading {listing(downloads)}. This happens only once.")
    networks = {}
    own_failures = {}
    for name in choice.candidates:
        try:
            with torch.random.fork_rng(devices=[]):
                networks[name] = TransformersBackbone(name, precision=choice.precision).eval()
        except LPLError as error:
            own_failures[name] = first_line(error)
    failures = {name: reason for each in distributed.gather_objects(own_failures) for name, reason in each.items()}
    if len(failures) == len(choice.candidates):
        raise LPLError(
            f"None of the backbones could be loaded. {failures[choice.candidates[0]]}\n"
            "Check the connection, or give downloaded copies: --model.network.candidates '[FOLDER, FOLDER]'."
        )
    for name, reason in failures.items():
        warn(f"{name} is left out. {reason}")
    return [network for name, network in networks.items() if name not in failures], failures


def _announce_time(entries: list[_Entry], sample_size: int, all_images: int, *, pairs: bool) -> None:
    seconds = sorted(entry.seconds_per_image / distributed.world_size() for entry in entries)
    first_round = sum(seconds) * sample_size
    rest = max(0, all_images - sample_size)
    least = duration(first_round + rest * seconds[0])
    most = duration(first_round + rest * sum(seconds[-2:] if pairs else seconds[-1:]))
    time = f"about {most}" if least == most else f"{least} to {most}, depending on the winner"
    inform(
        f"Comparing {len(entries)} backbone(s), at first on {sample_size:,} images. "
        f"Embedding will take {time}, or less if features are cached."
    )


def _pairs_of(singles: list[_Entry]) -> list[_Entry]:
    return [
        _Entry([*first.members, *second.members], first.seconds_per_image + second.seconds_per_image)
        for first, second in combinations(singles, 2)
        if first.members[0].input_size == second.members[0].input_size
    ]


def _without_stragglers(entries: list[_Entry], num_images: int) -> list[_Entry]:
    """Drop those whose whole 95% interval is behind the leader."""
    leader = max(entries, key=lambda entry: entry.merit)
    for entry in entries:
        if entry.scores is not None and leader.scores is not None:
            difference = paired_difference(entry.scores, leader.scores)
            if difference.high < 0:
                entry.note = f"dropped after {num_images:,} images, {-100 * difference.value:.1f} points behind"
    return [entry for entry in entries if entry.note is None]


def _row(name: str, score: float | None, seconds: float | None, note: str | None, chosen: bool) -> dict[str, Any]:
    return {"backbone": name, "score": score, "seconds_per_image": seconds, "chosen": chosen, "note": note}


def samples_of_rounds(target: Tensor, seed: int) -> list[Tensor]:
    """Return the rows of the first round and, if there are more, of the second, which includes them.

    The classes take turns at giving an image, so a rare class is in a sample with all that it has.
    """
    lot = np.random.RandomState(seed).permutation(len(target))
    rows, classes = positives_of(target)
    unlabelled = np.setdiff1d(np.arange(len(target)), rows)  # they take turns as one more class
    rows = np.concatenate([rows, unlabelled])
    classes = np.concatenate([classes, np.full(len(unlabelled), -1)])
    turn = np.full(len(target), len(target))
    np.minimum.at(turn, rows, places_in_class(classes, lot[rows]))

    order = torch.from_numpy(np.lexsort((lot, turn)))
    first = max(_FEWEST_IMAGES, int((turn < _FIRST_PER_CLASS).sum()))
    sizes = {min(size, len(target)) for size in (first, max(_SECOND_ROUND_IMAGES, 2 * first))}
    return [order[:size].sort().values for size in sorted(sizes)]


def untrained_scores(
    features: Tensor, target: Tensor, groups: Tensor, num_classes: int, *, folds: int, seed: int
) -> Scores | None:
    """Cross-validate the head as it starts, at the class means. None means that there are too few images or groups."""
    head = usual_head(features, target, num_classes, seed)
    with torch.random.fork_rng(devices=[]):
        trainer = HeadTrainer(*taken_apart(head), None, shuffled, seed, fits_offsets=target.ndim == 1)
        examples = FeatureRows(features, target, groups, torch.arange(len(target)))
        validation = CrossValidation(examples, trainer, folds, kept=folds)
    if not validation.can_score:
        return None
    logits = validation.corrected(COSINE_SCALE * validation.nearest_mean_cosines(), CORRECTIONS[task_of(target)][0])
    return Scores(logits, validation.target, groups=groups, unknown=target.ndim == 2)


def merit(score: float, num_weights: int) -> float:
    """Return the score less half a point for each doubling of the network's size.

    The size stands in for the time per image, so that the choice is the same on every machine.
    """
    return score - _POINTS_PER_DOUBLING * math.log2(max(1, num_weights))
