"""Whether the promises of lpl predict hold on test images, for the `photos` head on cached features.

python -m benchmarks.answers FOLDER [--test_images 30] [--quapy]

Data with groups and no test split is tested on a third of its groups, each pooled as by --by.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.metrics import roc_auc_score
from torch import Tensor

from benchmarks.features import embedder
from lpl_lightning.decisions.answers import Answers
from lpl_lightning.decisions.held_out import HeldOut, pooled
from lpl_lightning.functional.folds import assign_folds
from lpl_lightning.networks import TransformersBackbone
from lpl_lightning.prediction import checking
from lpl_lightning.readers import read_data
from lpl_lightning.tuning.head_training import first_candidates
from lpl_lightning.tuning.search import FittedHead, fit_head
from lpl_lightning.utilities.files import cache_dir

LEVEL = 0.9
MIXES = 50
MIXES_FOR_QUAPY = 5


@dataclass(frozen=True)
class Images:
    features: Tensor
    target: Tensor
    groups: Tensor | None

    def take(self, rows: Tensor) -> "Images":
        return Images(self.features[rows], self.target[rows], None if self.groups is None else self.groups[rows])

    def without_a_fifth(self, num_classes: int) -> "Images":
        """Number every fifth class after the others."""
        order = (torch.arange(num_classes) % 5 == 2).long().argsort(stable=True)
        return Images(self.features, order.argsort()[self.target], self.groups)


def read(root: Path, test_images: int | None) -> tuple[Images, Images]:
    embed = embedder(TransformersBackbone(), cache_dir() / "features")
    parts = {}
    for name, split in read_data(root).splits.items():
        if name == "test":
            split = split.take(np.sort(np.concatenate([members[:test_images] for members in split.labels.members])))
        groups = None if split.groups is None else torch.from_numpy(split.groups)
        parts[name] = Images(embed(split, name), split.labels.target(False), groups)
    return (parts["train"], parts["test"]) if "test" in parts else a_third_held_out(parts["train"])


def a_third_held_out(images: Images) -> tuple[Images, Images]:
    held = assign_folds(images.target, images.groups, 3, seed=1) == 0
    return images.take(~held), images.take(held)


def fit(train: Images) -> FittedHead:
    """The method is fixed, at LA+LPL, which spares most of the search."""
    method = first_candidates("single_label")[-1]
    return fit_head(train.features, train.target, int(train.target.max()) + 1, groups=train.groups, method=method)


@torch.no_grad()
def answers_and_cases(fitted: FittedHead, train: Images, test: Images) -> tuple[Answers, HeldOut]:
    cases = HeldOut(fitted.head(test.features)[0].double(), test.target, test.groups)
    counts = train.target.bincount().tolist()
    answers = Answers(fitted.decisions, counts, min_accuracy=LEVEL, coverage=LEVEL, for_groups=test.groups is not None)
    return answers, pooled(cases) or cases


def show_promises(fitted: FittedHead, train: Images, test: Images) -> None:
    answers, cases = answers_and_cases(fitted, train, test)
    groups = cases.group_numbers()
    ranks, taxa, _ = answers.sure(cases.logits)
    chosen = answers.candidates(cases.logits)
    findings = checking.share("top1", cases.logits.argmax(1) == cases.target, cases.target >= 0, groups)
    findings += checking.check_answers(ranks, taxa, cases.target, groups, [torch.arange(chosen.shape[1])], LEVEL)
    findings += checking.check_candidates(chosen, cases.target, groups, train.target.bincount().tolist(), LEVEL)
    for finding in findings:
        print(f"{finding.name:<28}{100 * finding.found.value:6.1f}")
    print(f"{'candidates per row':<28}{chosen.sum(1).double().mean():6.2f}")


def show_unseen(fitted: FittedHead, train: Images, test: Images) -> None:
    answers, cases = answers_and_cases(fitted, train, test)
    seen = cases.target < cases.logits.shape[1]
    refused = answers.sure(cases.logits)[0] < 0
    print(f"{'unseen classes, AUROC':<28}{roc_auc_score(seen, answers.familiarity.scores(cases.logits)):6.3f}")
    print(f"{'refused: unseen, seen':<28}{100 * refused[~seen].double().mean():6.1f}", end="")
    print(f"{100 * refused[seen].double().mean():6.1f}")


def thinned(target: np.ndarray, chance: np.random.Generator) -> np.ndarray:
    """Keep of each class a share between a hundredth and all, evenly on a log scale."""
    return np.flatnonzero(chance.random(len(target)) < (100.0 ** -chance.random(target.max() + 1))[target])


def redrawn(target: np.ndarray, chance: np.random.Generator) -> np.ndarray:
    """Draw as many rows as there are, with replacement, by class shares from a flat Dirichlet distribution."""
    weights = chance.dirichlet(np.ones(target.max() + 1))[target] / np.bincount(target)[target]
    return chance.choice(len(target), len(target), p=weights / weights.sum())


def show_counts(fitted: FittedHead, train: Images, test: Images, *, quapy: bool) -> None:
    answers, cases = answers_and_cases(fitted, train, test)
    num_classes = cases.logits.shape[1]
    rivals = dict(quapy_methods(answers)) if quapy else {}
    for draw in (lambda target, _: np.arange(len(target)), thinned, redrawn):
        chance = np.random.default_rng(0)
        errors: dict[str, list[float]] = {}
        inside, rare_inside = [], []
        for mix in range(MIXES if draw in (thinned, redrawn) else 1):
            rows = draw(cases.target.numpy(), chance)
            logits, truth = cases.logits[rows], checking.true_counts(cases.target[rows], num_classes)
            estimate = answers.counts(answers.likelihoods(logits).float())
            found = {"top classes": checking.true_counts(logits.argmax(1), num_classes), "ours": estimate.count}
            if mix < MIXES_FOR_QUAPY:
                found |= {name: count(logits) for name, count in rivals.items()}
            for name, counts in found.items():
                errors.setdefault(name, []).append(checking.misplaced(counts, truth))
            holds = (estimate.low <= truth) & (truth <= estimate.high)
            inside.append(holds[estimate.high >= 0])
            rare_inside.append(holds[(estimate.high >= 0) & (truth > 0)])
        top = errors.pop("top classes")
        print(f"Mix {draw.__name__.replace('<lambda>', 'as given')}: top classes misplace {np.mean(top):.1%}")
        print(f"  intervals hold {torch.cat(inside).double().mean():.1%}", end="")
        print(f", and {torch.cat(rare_inside).double().mean():.1%} for classes that occur")
        if rivals:
            errors["ours, on QuaPy's mixes"] = errors["ours"][:MIXES_FOR_QUAPY]
        for name, own in errors.items():
            print(f"  {name:<26}{np.mean(own) / np.mean(top[: len(own)]):6.2f} of that", flush=True)


class Given(BaseEstimator):
    """A classifier whose inputs are its probabilities."""

    def fit(self, probabilities: np.ndarray, target: np.ndarray) -> "Given":
        self.classes_ = np.arange(probabilities.shape[1])
        return self

    def predict_proba(self, probabilities: np.ndarray) -> np.ndarray:
        return probabilities

    def predict(self, probabilities: np.ndarray) -> np.ndarray:
        return probabilities.argmax(1)


def quapy_methods(answers: Answers) -> Iterator[tuple[str, Callable[[Tensor], Tensor]]]:
    """Fit them on the same held-out rows. EMQ expects probabilities under those rows' class shares."""
    from quapy.method.aggregative import ACC, EMQ, PACC, KDEyML

    held_out = answers.held_out
    for kind in (ACC, PACC, EMQ, KDEyML):
        shares = held_out.class_sizes() if kind is EMQ else 1

        def probabilities(logits: Tensor, shares: Tensor | int = shares) -> np.ndarray:
            return torch.nn.functional.normalize(answers.likelihoods(logits) * shares, p=1).numpy()

        known = probabilities(held_out.logits), held_out.target.numpy()
        method = kind(Given().fit(*known), fit_classifier=False, val_split=None).fit(*known)

        def count(logits: Tensor, method: BaseEstimator = method, probabilities: Callable = probabilities) -> Tensor:
            return (len(logits) * torch.from_numpy(method.predict(probabilities(logits)))).round()

        yield f"QuaPy {kind.__name__}", count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--test_images", type=int, help="Take only the first few test images of each class.")
    parser.add_argument("--quapy", action="store_true", help="Compare the counts with QuaPy's. It must be installed.")
    options = parser.parse_args()
    train, test = read(options.folder, options.test_images)
    num_classes = int(train.target.max()) + 1
    fitted = fit(train)
    show_promises(fitted, train, test)
    show_counts(fitted, train, test, quapy=options.quapy)

    kept = num_classes - len(range(2, num_classes, 5))
    train, test = train.without_a_fifth(num_classes), test.without_a_fifth(num_classes)
    train = train.take(train.target < kept)
    show_unseen(fit(train), train, test)


if __name__ == "__main__":
    main()
