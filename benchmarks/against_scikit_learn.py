"""The `photos` recipes' head beside scikit-learn's cross-validated LogisticRegression, on the same features.

    python -m benchmarks.against_scikit_learn cifar100-lt plankton-lt corel5k

Both choose on the training images alone. scikit-learn gets centred features of length 1, balanced class weights, and
the choice of C by the score that is reported. `--images N` trains both on a sample with the same long tail.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, balanced_accuracy_score
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier

from benchmarks.features import features_and_targets, tune_as_photos_does
from lpl_lightning.functional.folds import sample_rows

INVERSE_STRENGTHS = (0.1, 1, 10, 100)


def score(target: np.ndarray, logits: np.ndarray) -> float:
    """Return balanced top-1, or the mAP of the labels that have positives."""
    if target.ndim == 1:
        return balanced_accuracy_score(target, logits.argmax(1))
    present = target.any(0)
    return average_precision_score(target[:, present], logits[:, present])


def fit_and_apply(strength: float, rows: np.ndarray, target: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    model = LogisticRegression(C=strength, class_weight="balanced", max_iter=300)
    if target.ndim == 2:
        return OneVsRestClassifier(model).fit(rows, target).predict_proba(unseen)
    probabilities = np.zeros((len(unseen), target.max() + 1))
    probabilities[:, np.unique(target)] = model.fit(rows, target).predict_proba(unseen)
    return probabilities


def scikit_learn(rows: np.ndarray, target: np.ndarray, unseen: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the chosen C and the scores of the unseen rows."""
    splitter = KFold if target.ndim == 2 else StratifiedKFold
    folds = list(splitter(3, shuffle=True, random_state=0).split(rows, target))

    def cross_validated(strength: float) -> float:
        scores = []
        for kept, held in folds:
            scores.append(score(target[held], fit_and_apply(strength, rows[kept], target[kept], rows[held])))
        return float(np.mean(scores))

    best = max(INVERSE_STRENGTHS, key=cross_validated)
    return best, fit_and_apply(best, rows, target, unseen)


def compare(root: Path, images: int | None) -> None:
    splits = features_and_targets(root)
    features, target = splits["train"]
    test_features, test_target = splits["test"]
    if images:
        kept = sample_rows(target, images, seed=0, at_least=2)
        features, target = features[kept], target[kept]

    tuned = tune_as_photos_does(features, target)
    with torch.no_grad():
        ours = score(test_target.numpy(), tuned.head(test_features)[0].numpy())
    rows, unseen = (F.normalize(each - features.mean(0)).numpy() for each in (features, test_features))
    strength, logits = scikit_learn(rows, target.numpy(), unseen)
    theirs = score(test_target.numpy(), logits)
    print(
        f"{root.name}, {len(target):,} images: ours {100 * ours:.1f} ({tuned.method.name} {tuned.method.setting}), "
        f"scikit-learn {100 * theirs:.1f} (C {strength:g}), difference {100 * (ours - theirs):+.1f}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("roots", type=Path, nargs="+")
    parser.add_argument("--images", type=int)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=UserWarning, module="sklearn")  # classes too small for every fold
    for each in options.roots:
        compare(each, options.images)
