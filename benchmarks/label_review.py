"""How well the label review finds labels that were flipped at random, and whether it is fair to rare classes.

The labels are flipped before the cross-validation. The table is about the first tenth of each ranking: the share of
the flips that it holds, and the shares of the correct few-shot and many-shot images.

    python -m benchmarks.label_review path/to/cifar100-lt --seed 1
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.features import features_and_targets, tune_as_photos_does
from lpl_lightning.functional import frequency_groups
from lpl_lightning.selection.review import review_labels
from lpl_lightning.tuning.head_training import first_candidates
from lpl_lightning.tuning.search import OutOfFold
from lpl_lightning.utilities.messages import aligned


def flip(target: Tensor, share: float, seed: int) -> Tensor:
    """Give a share of the images another class, each of the others being equally likely."""
    generator = torch.Generator().manual_seed(seed)
    num_classes = int(target.max()) + 1
    chosen = torch.randperm(len(target), generator=generator)[: round(share * len(target))]
    shifts = torch.randint(1, num_classes, chosen.shape, generator=generator)
    flipped = target.clone()
    flipped[chosen] = (target[chosen] + shifts) % num_classes
    return flipped


def measure(out_of_fold: OutOfFold, true_target: Tensor) -> str:
    """Few-shot and many-shot go by the counts before the flips."""
    truth = true_target[out_of_fold.images]
    is_flipped = out_of_fold.target != truth
    bands = frequency_groups(true_target.bincount())
    given_probability = out_of_fold.logits.log_softmax(1).gather(1, out_of_fold.target[:, None]).squeeze(1)
    rankings = {
        "probability of the label": given_probability.argsort(),
        "review": review_labels(out_of_fold.logits, out_of_fold.target).rows,
    }
    rows = [["% in the first tenth", "flips", "correct few-shot", "correct many-shot"]]
    for name, ranking in rankings.items():
        is_listed = torch.zeros(len(truth))
        is_listed[ranking[: len(truth) // 10]] = 1
        kinds = (is_flipped, ~is_flipped & bands["few"][truth], ~is_flipped & bands["many"][truth])
        rows.append([name, *(f"{100 * is_listed[kind].mean():.1f}" for kind in kinds)])
    return aligned(rows)


def main() -> None:
    methods = {method.name: method for method in reversed(first_candidates("single_label"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="A folder of labelled images.")
    parser.add_argument("--share", type=float, default=0.05, help="Of the labels to flip.")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--method", choices=methods, help="By default cross-validation chooses.")
    options = parser.parse_args()
    features, target = features_and_targets(options.root, ["train"])["train"]
    flipped = flip(target, options.share, options.seed)
    out_of_fold = tune_as_photos_does(features, flipped, methods.get(options.method)).out_of_fold
    assert out_of_fold is not None
    print(measure(out_of_fold, target))


if __name__ == "__main__":
    main()
