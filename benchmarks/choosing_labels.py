"""What `lpl suggest` saves, in a simulated loop that starts with no labels, and what one of its rounds costs.

The training images are the pool, and each round reveals the labels of 50 chosen ones. The score is the test images'
balanced top-1 under whitened class means, as `photos` starts its head, and a class that was not found counts as 0.
Multi-label data is scored by mAP under that recipe's kernel features. In brackets: the classes found.

    python -m benchmarks.choosing_labels path/to/plankton-lt path/to/cifar100-lt --test_per_class 30
    python -m benchmarks.choosing_labels --speed
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.features import features_and_targets
from benchmarks.timing import median_seconds
from lpl_lightning.estimators import ImageEmbedder
from lpl_lightning.metrics.counters import average_precision
from lpl_lightning.networks.feature_maps import class_means, feature_map_for
from lpl_lightning.selection import suggest
from lpl_lightning.selection.choosing import choose
from lpl_lightning.selection.quick_head import QuickHead, compress, has_label
from lpl_lightning.utilities.messages import aligned

ROUND = 50
BUDGETS = (200, 300, 400, 600, 1000)
Strategy = Callable[[Tensor, Tensor, int], list[int]]


def at_random(rows: Tensor, known: Tensor, seed: int) -> list[int]:
    order = torch.from_numpy(np.random.RandomState(seed).permutation(len(rows)))
    return order[~has_label(known)[order]][:ROUND].tolist()


def smallest_margin(rows: Tensor, known: Tensor, seed: int) -> list[int]:
    labelled = has_label(known)
    if not labelled.any():
        return at_random(rows, known, seed)
    logits = QuickHead(rows[labelled], known[labelled], known.shape[1] if known.ndim == 2 else int(known.max()) + 1)(
        rows
    )
    margins = logits.abs().amin(1) if known.ndim == 2 else -logits.topk(2).values.diff()[:, 0]
    return margins.masked_fill(labelled, torch.inf).topk(ROUND, largest=False).indices.tolist()


def suggested(rows: Tensor, known: Tensor, seed: int) -> list[int]:
    return [each.row for each in choose(rows, known, ROUND, seed=seed * 10_000)]


def score(features: Tensor, target: Tensor, test_features: Tensor, test_target: Tensor) -> tuple[float, int]:
    """Return the test score in percent, and the number of classes among the labels."""
    feature_map = feature_map_for(features.shape[1], len(features), multilabel=target.ndim == 2)
    feature_map.fit(features, target)
    num_classes = target.shape[1] if target.ndim == 2 else int(target.max()) + 1
    means = class_means(feature_map(features), target, num_classes)
    cosines = feature_map(test_features) @ F.normalize(means).T
    if target.ndim == 2:
        labels = test_target.any(0).nonzero()[:, 0]
        per_class = torch.tensor([average_precision(cosines[:, at], test_target[:, at] > 0) for at in labels])
    else:
        per_class = test_target.bincount((cosines.argmax(1) == test_target).float()) / test_target.bincount()
    return 100 * float(per_class.nanmean()), int(means.any(1).sum())


def simulate(strategy: Strategy, rows: Tensor, target: Tensor, seed: int) -> list[int]:
    """Return the images in the order of their labelling."""
    known = torch.full_like(target, -1, dtype=torch.long)
    chosen: list[int] = []
    while len(chosen) < BUDGETS[-1]:
        chosen += strategy(rows, known, seed)
        known[chosen] = target[chosen].long()
    return chosen


def compare(root: Path, seeds: int, test_per_class: int | None) -> None:
    splits = features_and_targets(root, test_per_class=test_per_class)
    features, target = splits["train"]
    rows = compress(features)
    table = [[root.name, *map(str, BUDGETS)]]
    for strategy in (at_random, smallest_margin, suggested):
        orders = [simulate(strategy, rows, target, seed) for seed in range(seeds)]
        cells = []
        for budget in BUDGETS:
            results = np.array([score(features[at[:budget]], target[at[:budget]], *splits["test"]) for at in orders])
            cells.append(f"{results[:, 0].mean():.1f} ± {results[:, 0].std(ddof=1):.1f} ({results[:, 1].mean():.0f})")
        table.append([strategy.__name__, *cells])
    print(
        aligned(table), f"\nAll {len(target)} labels: {score(features, target, *splits['test'])[0]:.1f}\n", flush=True
    )


def speed() -> None:
    """Time a round from the features, with 1,000 labels of 100 classes, beside int8 embedding of new images."""
    random = np.random.default_rng()
    features = random.standard_normal((100_000, 768), dtype=np.float32)
    target = np.full(len(features), -1)
    target[:1000] = np.arange(1000) % 100
    with tempfile.TemporaryDirectory() as cache:
        embedder = ImageEmbedder(precision="int8", cache=cache)
        work = {
            "embed 50": lambda: embedder.transform(random.integers(256, size=(50, 224, 224, 3), dtype=np.uint8)),
            "10,000": lambda: suggest(features[:10_000], target[:10_000]),
            "100,000": lambda: suggest(features, target),
        }
        seconds = median_seconds(work, rounds=2)
    thousand = 20 * seconds.pop("embed 50")
    for size, each in seconds.items():
        print(f"A round on {size} images: {each:.2f} s, {each / thousand:.3f} of the {thousand:.0f} s to embed 1,000")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("roots", type=Path, nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--test_per_class", type=int, help="Score on the first so many test images of each class.")
    parser.add_argument("--speed", action="store_true")
    options = parser.parse_args()
    for root in options.roots:
        compare(root, options.seeds, options.test_per_class)
    if options.speed:
        speed()


if __name__ == "__main__":
    main()
