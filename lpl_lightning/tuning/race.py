"""Choosing the backbone: the candidates embed a sample of the training images, and are cross-validated on it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.data.catalog import Split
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
from lpl_lightning.utilities.messages import LPLError, first_line, inform, listing, warn
from lpl_lightning.utilities.progress import duration

_FEWEST_IMAGES = 400
_FIRST_PER_CLASS = 4
_SECOND_ROUND_IMAGES = 2000
_POINTS_PER_DOUBLING = 0.005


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
        if self.scores is None:
            return None
        return self.scores.headline["map" if self.scores.multilabel else "balanced_top1"].value

    @property
    def merit(self) -> float:
        return merit(self.score or 0, sum(weight.numel() for member in self.members for weight in member.parameters()))


def race(
    choice: BackboneChoice,
    split: Split,
    embedder_for: Callable[[Backbone], Embedder],
    *,
    multilabel: bool,
    pairs: bool,
    folds: int,
    seed: int,
    all_images: int,
) -> tuple[Backbone, list[dict[str, Any]]]:
    """Return the winner, and a row of plain data for each candidate. All processes call it, and get the same winner.

    A first round drops the candidates that are clearly behind. The others, and their pairs, meet on a larger sample.

    Args:
        choice: The candidates.
        split: The training images.
        embedder_for: Gives a candidate's embedder.
        multilabel: Whether the score is mAP, and not balanced top-1.
        pairs: Whether two candidates may win together.
        folds: Of the cross-validation.
        seed: Of the samples and the folds.
        all_images: How many images the winner will embed, for the estimate of the time.
    """
    networks, left_out = _obtain(choice)
    embedders = {network: embedder_for(network) for network in networks}
    target = split.labels.target(multilabel)
    samples = samples_of_rounds(target, seed)
    first_sample = split.take(samples[0].numpy())
    entries = [_Entry([network], embedders[network].seconds_per_image(first_sample)) for network in networks]
    _announce_time(entries, len(samples[0]), all_images, pairs=pairs)

    running = list(entries)
    for rows in samples:
        if len(running) == 1:
            break
        sample = split.take(rows.numpy())
        features = {entry.members[0]: embedders[entry.members[0]](sample, "sample") for entry in running}
        is_last = rows is samples[-1]
        if is_last and pairs:
            joined = _pairs_of(running)
            entries += joined
            running += joined
        scores = distributed.run_on_first(partial(_scores_of, running, features, sample, target[rows], folds, seed))
        for entry, own_scores in zip(running, scores, strict=True):
            entry.scores = own_scores
        if not is_last:
            running = _without_stragglers(running, len(rows))

    winner = max(running, key=lambda entry: entry.merit)
    table = [_row(each.name, each.score, each.seconds_per_image, each.note, each is winner) for each in entries]
    table += [_row(name, None, None, reason, False) for name, reason in left_out.items()]
    inform(f"\n{race_as_text(table, 'map' if multilabel else 'balanced_top1')}\n")
    return winner.members[0] if len(winner.members) == 1 else JoinedBackbones(list(winner.members)), table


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
    least = first_round + rest * seconds[0]
    most = first_round + rest * sum(seconds[-2:] if pairs else seconds[-1:])
    time = f"{duration(least)} to {duration(most)}, depending on the winner"
    if duration(least) == duration(most):
        time = f"about {duration(most)}"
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


def _scores_of(
    entries: list[_Entry], features: dict[Any, Tensor], sample: Split, target: Tensor, folds: int, seed: int
) -> list[Scores | None]:
    any_features = next(iter(features.values()))
    groups = copies_as_groups(any_features, None if sample.groups is None else torch.from_numpy(sample.groups))
    scores = []
    for entry in entries:
        parts = [features[member] for member in entry.members]
        joined = parts[0] if len(parts) == 1 else JoinedBackbones.join(parts)
        scores.append(untrained_scores(joined, target, groups, sample.labels.num_classes, folds=folds, seed=seed))
    return scores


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
        trainer = HeadTrainer(*taken_apart(head), None, shuffled, seed)
        examples = FeatureRows(features, target, groups, torch.arange(len(target)))
        validation = CrossValidation(examples, trainer, folds, keep_rotated=True)
    if not validation.can_score:
        return None
    logits = validation.corrected(COSINE_SCALE * validation.nearest_mean_cosines(), CORRECTIONS[task_of(target)][0])
    return Scores(logits, validation.target, groups=groups, unknown=target.ndim == 2)


def merit(score: float, num_weights: int) -> float:
    """Return the score less half a point for each doubling of the network's size.

    The size stands in for the time per image, so that the choice is the same on every machine.
    """
    return score - _POINTS_PER_DOUBLING * math.log2(max(1, num_weights))
