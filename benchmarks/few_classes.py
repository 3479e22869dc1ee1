"""Tasks of 2, 3 and 6 classes, of which one dominates: the `photos` head beside a balanced logistic regression.

    python -m benchmarks.few_classes blood-cells fish-tracks

A task has 150 training images of one class and 12 of each other. It is scored on the test images or, where there are
none, on a third of the groups. `--training_only` scores on a third of the training groups in any case.
The last line is scikit-learn's digits, with 95 down to 3 training rows a class.
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score, recall_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor

from benchmarks.against_scikit_learn import scikit_learn
from benchmarks.features import grouped_features
from lpl_lightning.estimators import LongTailClassifier
from lpl_lightning.tuning.cross_validation import FeatureRows
from lpl_lightning.tuning.search import fit_head
from lpl_lightning.utilities.messages import aligned, percent

DOMINANT = 150
RARE = 12
FEWEST_TO_SCORE = 5


def rows_of(root: Path) -> dict[str, FeatureRows]:
    return {name: FeatureRows(*own, torch.arange(len(own[0]))) for name, own in grouped_features(root).items()}


def draw_task(splits: dict[str, FeatureRows], num_classes: int, seed: int) -> tuple[FeatureRows, FeatureRows]:
    """Return the training and the test rows. Class 0 dominates."""
    random = np.random.default_rng(seed)
    train, test = splits["train"], splits.get("test")
    if test is None:
        groups = train.groups.unique().numpy()
        held = torch.from_numpy(np.isin(train.groups, random.choice(groups, len(groups) // 3, replace=False)))
        train, test = train.take(~held), train.take(held)
    counts = train.target.bincount()
    counts[test.target.bincount(minlength=len(counts))[: len(counts)] < FEWEST_TO_SCORE] = 0
    dominant = random.choice(np.flatnonzero(counts >= min(DOMINANT, counts.max())))
    others = np.setdiff1d(np.flatnonzero(counts >= RARE), dominant)
    classes = [dominant, *random.choice(others, num_classes - 1, replace=False)]
    members = [random.permutation(np.flatnonzero(train.target == each)) for each in classes]
    kept = np.concatenate([members[0][:DOMINANT], *(own[:RARE] for own in members[1:])])

    def renumbered(rows: FeatureRows) -> FeatureRows:
        return FeatureRows(
            rows.features, (rows.target[:, None] == torch.tensor(classes)).int().argmax(1), rows.groups, rows.images
        )

    return renumbered(train.take(torch.from_numpy(kept))), renumbered(
        test.take(torch.isin(test.target, torch.tensor(classes)))
    )


@torch.no_grad()
def our_answers(train: FeatureRows, unseen: Tensor, *, offsets: bool) -> np.ndarray:
    fitted = fit_head(train.features, train.target, int(train.target.max()) + 1, groups=train.groups, offsets=offsets)
    return fitted.head(unseen)[0].argmax(1).numpy()


def compare(splits: dict[str, FeatureRows], num_classes: int, tasks: int) -> list[str]:
    scores = defaultdict(list)
    for seed in range(tasks):
        train, test = draw_task(splits, num_classes, seed)
        rows, unseen = (F.normalize(each.features - train.features.mean(0)).numpy() for each in (train, test))
        answers = [our_answers(train, test.features, offsets=offsets) for offsets in (True, False)]
        answers.append(scikit_learn(rows, train.target.numpy(), unseen)[1].argmax(1))
        for column, own in enumerate(answers):
            recalls = recall_score(test.target, own, average=None)
            scores[column].append([recalls.mean(), recalls[0]])
    means = [np.mean(own, axis=0) for own in scores.values()]
    return [f"{percent(balanced)} ({percent(dominant)})" for balanced, dominant in means]


def digits(draws: int) -> str:
    features, target = load_digits(return_X_y=True)
    counts = np.geomspace(95, 3, 10).round().astype(int)
    scores = []
    for seed in range(draws):
        random = np.random.default_rng(seed)
        members = [random.permutation(np.flatnonzero(target == digit)) for digit in random.permutation(10)]
        train = np.concatenate([own[:count] for own, count in zip(members, counts, strict=True)])
        test = np.concatenate([own[counts[0] :] for own in members])
        plain = LogisticRegression(class_weight="balanced", max_iter=5000)
        models = [LongTailClassifier(), make_pipeline(StandardScaler(), plain), plain]
        answers = [model.fit(features[train], target[train]).predict(features[test]) for model in models]
        scores.append([balanced_accuracy_score(target[test], own) for own in answers])
    ours, standardised, raw = map(percent, np.mean(scores, axis=0))
    return f"Digits: LongTailClassifier {ours}; logistic regression {standardised} standardised, and {raw} not"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("roots", type=Path, nargs="*")
    parser.add_argument("--tasks", type=int, default=12)
    parser.add_argument("--training_only", action="store_true")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=UserWarning, module="sklearn")
    table = [["balanced top-1 (recall of the dominant class)", "ours", "without offsets", "logistic regression"]]
    for root in options.roots:
        splits = rows_of(root)
        if options.training_only:
            splits.pop("test", None)
        for num_classes in (2, 3, 6):
            table.append([f"{root.name}, {num_classes} classes", *compare(splits, num_classes, options.tasks)])
        print(aligned(table), flush=True)
    print(digits(options.tasks))


if __name__ == "__main__":
    main()
