"""How often the 95% intervals hold the truth, on simulated long-tail test sets.

The truth is a score's mean over all the simulated test sets of a setting. Width is the intervals' mean width over that
of the central 95% of the scores: 1 is as narrow as an honest interval can be.

    python -m benchmarks.coverage --repeats 500
"""

import argparse
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpl_lightning.metrics import Scores, paired_difference


@dataclass(frozen=True)
class Setting:
    """Test sets whose classes have from ``most`` down to ``fewest`` images, and the models that are scored on them."""

    classes: int = 20
    most: int = 100
    fewest: int = 2
    multilabel: bool = False
    skill: float = 2.5  # how far the commonest class's logit stands out; the rarest one's stands out 60% as far
    group_size: int = 1  # the mean; a group's images share their labels and half of their noise's variance
    sites: int = 0  # groups of another kind: each has images of all classes, and a difficulty of its own
    failing: float = 0.0  # the share of sites at which the models can only guess
    second_fails: bool = True  # at those sites too
    seeds: int = 1
    luck: float = 0.0  # the spread of the skill between seeds
    tell_groups: bool = True


class Result(NamedTuple):
    coverage: float
    width: float


SINGLE = Setting()
MULTI = Setting(multilabel=True)
FAILING = Setting(classes=5, most=200, fewest=40, skill=5, sites=6, failing=0.15)
SETTINGS = {
    "single-label, 100 to 2 images a class": SINGLE,
    "single-label, 3 images a class": replace(SINGLE, most=3, fewest=3),
    "single-label, 30 to 1": replace(SINGLE, most=30, fewest=1),
    "single-label, nearly all right": replace(SINGLE, skill=6),
    "single-label, groups of 5": replace(SINGLE, most=200, fewest=5, group_size=5),
    "single-label, groups of 5 not told": replace(SINGLE, most=200, fewest=5, group_size=5, tell_groups=False),
    "single-label, 8 sites": replace(SINGLE, sites=8),
    "single-label, 3 sites, 15% fail": replace(FAILING, sites=3),
    "single-label, 6 sites, 15% fail": FAILING,
    "single-label, 12 sites, 15% fail": replace(FAILING, sites=12),
    "single-label, 30 sites, 5% fail": replace(FAILING, sites=30, failing=0.05),
    "single-label, 6 sites, 15% fail one method": replace(FAILING, second_fails=False),
    "single-label, 12 sites, 15% fail one method": replace(FAILING, sites=12, second_fails=False),
    "single-label, 3 seeds": replace(SINGLE, classes=10, seeds=3, luck=0.3),
    "multi-label, 100 to 2 positives": MULTI,
    "multi-label, groups of 5": replace(MULTI, most=200, fewest=5, group_size=5),
    "multi-label, 8 sites": replace(MULTI, sites=8),
    "multi-label, 6 sites, 15% fail": replace(FAILING, multilabel=True),
    "multi-label, 3 seeds": replace(MULTI, classes=10, seeds=3, luck=0.3),
}


def draw_images(setting: Setting, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the images' labels as a mask (N, C), and the number of the group that each was drawn in."""
    sizes = np.geomspace(setting.most, setting.fewest, setting.classes) / setting.group_size
    sizes = np.maximum(sizes.round().astype(int), 1)
    labels = np.eye(setting.classes, dtype=bool).repeat(sizes, axis=0)
    if setting.multilabel:
        labels = rng.permuted(labels, axis=0)
    members = 1 + rng.poisson(setting.group_size - 1, len(labels))
    groups = np.arange(len(labels)).repeat(members)
    return labels[groups], groups


def draw_methods(setting: Setting, rng: np.random.Generator) -> list[list[Scores]]:
    """Score each seed of two methods, of which the first is a little better, on a new test set."""
    labels, groups = draw_images(setting, rng)
    target = labels if setting.multilabel else labels.argmax(1)
    sites = rng.integers(max(setting.sites, 1), size=len(labels))

    def noise() -> np.ndarray:
        alone, together = rng.normal(size=(2, *labels.shape))
        return (alone + together[groups]) / np.sqrt(2)

    def site_effect(spread: float) -> np.ndarray:
        if not setting.sites:
            return np.zeros((len(labels), 1))
        return rng.normal(0, spread, (setting.sites, 1))[sites]

    told = sites if setting.sites else groups
    common_noise = 0.8 * noise()
    difficulty = site_effect(0.5)
    training_counts = np.geomspace(500, 5, setting.classes).astype(int)
    fails = np.zeros(len(labels), dtype=bool)
    if setting.failing:
        fails = (rng.random(setting.sites) < setting.failing)[sites]
    methods = []
    for advantage, can_fail in ((0.2, True), (0.0, setting.second_fails)):
        margin = setting.skill * np.linspace(1, 0.6, setting.classes) + advantage - difficulty + site_effect(0.2)
        if can_fail:
            margin[fails] = 0
        runs = []
        for _ in range(setting.seeds):
            logits = labels * (margin + rng.normal(0, setting.luck)) + common_noise + 0.6 * noise() - 2
            runs.append(
                Scores(logits, target, groups=told if setting.tell_groups else None, class_counts=training_counts)
            )
        methods.append(runs)
    return methods


def simulate(setting: Setting, repeats: int, seed: int = 0) -> dict[str, Result]:
    """Return the coverage of each headline score, of its paired difference, and of the scores per class."""
    rng = np.random.default_rng(seed)
    found = defaultdict(list)
    for _ in range(repeats):
        first, second = draw_methods(setting, rng)
        for name, interval in first[0].headline.items():
            found[f"difference in {name}"].append([paired_difference(first, second, score=name)[:3]])
            if not setting.luck:  # one model's interval says nothing about other seeds
                found[name].append([interval])
        if not setting.luck:
            for name, per_class in first[0].per_class.items():
                found[f"{name} per class"].append(per_class)
    return {name: summarise(np.array(intervals)) for name, intervals in sorted(found.items())}


def summarise(intervals: np.ndarray) -> Result:
    """Judge intervals of shape (repeats, classes, 3)."""
    value, low, high = intervals.transpose(2, 0, 1)
    truth = np.nanmean(value, axis=0)
    covered = (low <= truth) & (truth <= high)
    lowest, highest = np.nanquantile(value, [0.025, 0.975], axis=0)
    spread = np.mean(highest - lowest)
    width = np.nanmean(high - low) / spread if spread else np.inf
    return Result(float(covered[~np.isnan(value)].mean()), float(width))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=500)
    repeats = parser.parse_args().repeats
    for title, setting in SETTINGS.items():
        print(f"\n{title:44} coverage  width")
        for name, result in simulate(setting, repeats).items():
            print(f"  {name:42} {result.coverage:8.1%} {result.width:6.2f}", flush=True)


if __name__ == "__main__":
    main()
