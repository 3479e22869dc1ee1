"""How often the promises of lpl predict hold, and new classes are noticed, over many splits by group.

    python -m benchmarks.promises fish-tracks --counts
    python -m benchmarks.promises fish-tracks --new_classes
    python -m benchmarks.promises blood-cells --size 112

The answers are tested on a third of the groups. The counts are tested on two thirds, since a model's mistakes tell most
where it has few rows to learn from and many to count. Groups of one class are counted as wholes. Each class keeps a
random share of its rows, ten times over, and "that occur" leaves out the classes that then have none.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.answers import Images, fit
from benchmarks.features import grouped_features
from lpl_lightning.decisions.answers import Answers
from lpl_lightning.decisions.counts import NO_BOUND
from lpl_lightning.decisions.held_out import HeldOut, pooled
from lpl_lightning.prediction import checking
from lpl_lightning.utilities.messages import aligned, percent

MIXES = 10
ACCURACIES = (0.75, 0.85)
COVERAGE = 0.9
REVIEWED = 0.3


def split(images: Images, seed: int, *, train_on_a_third: bool = False) -> tuple[Images, Images]:
    """Hold out a third of the groups, or two. A class that training then lacks is left out."""
    names, groups = images.groups.unique(return_inverse=True)
    held = torch.from_numpy(np.random.default_rng(seed).permutation(len(names)) % 3 == 0)[groups] != train_on_a_third
    return with_classes(images.take(~held), images.take(held), images.target[~held].unique())


def with_classes(train: Images, test: Images, classes: Tensor) -> tuple[Images, Images]:
    kept = [each.take(torch.isin(each.target, classes)) for each in (train, test)]
    first, second = (replace(each, target=torch.searchsorted(classes.sort().values, each.target)) for each in kept)
    return first, second


@torch.no_grad()
def logits_of(head: torch.nn.Module, images: Images) -> HeldOut:
    return HeldOut(head(images.features)[0].double(), images.target, images.groups)


def count_cases(images: Images, seed: int) -> Iterator[tuple[str, Answers, HeldOut, Tensor]]:
    """Yield a title, the model's answers, the rows to count, and the classes to judge."""
    train, test = split(images, seed, train_on_a_third=True)
    random = np.random.default_rng(seed)
    common = train.target.bincount().topk(6).indices.numpy()

    def case(train: Images, test: Images) -> tuple[Answers, HeldOut, Tensor]:
        fitted = fit(train)
        rows = logits_of(fitted.head, test)
        answers = Answers(fitted.decisions, train.target.bincount().tolist(), for_groups=by_group)
        return answers, pooled(rows) if by_group else rows, torch.arange(rows.logits.shape[1])

    by_group = pooled(HeldOut(torch.zeros(len(images.target), 1), images.target, images.groups)) is not None
    yield "all classes", *case(train, test)
    if by_group:
        yield "trained without groups", *case(replace(train, groups=None), test)
    for pair in random.permutation(common).reshape(3, 2):
        yield "two classes", *case(*with_classes(train, test, torch.from_numpy(pair)))
    lone = int(random.choice(common))
    kept = train.target != lone
    kept[int((~kept).nonzero()[0])] = True
    answers, cases, _ = case(train.take(kept), test)
    yield "a class of one image", answers, cases, torch.tensor([lone])
    taken_for = cases.logits[cases.target == lone].argmax(1)
    neighbours = taken_for[taken_for != lone].bincount(minlength=2).topk(2)
    yield "the two it is most taken for", answers, cases, neighbours.indices[neighbours.values > 0]


def judge_counts(answers: Answers, cases: HeldOut, classes: Tensor, seed: int, reviewed: float = 0) -> Tensor:
    """Return a row for each mix and class: whether it occurs, has an interval, and lies in it, and the width."""
    random = np.random.default_rng(seed)
    results = []
    for _ in range(MIXES):
        shares = random.uniform(0.1, 1, cases.logits.shape[1])
        rows = np.flatnonzero(random.random(len(cases.target)) < shares[cases.target])
        likelihoods, target = answers.likelihoods(cases.logits[rows]).float(), cases.target[rows]
        known = torch.full_like(target, -1)
        doubtful = likelihoods.amax(1).argsort()[: round(reviewed * len(rows))]
        known[doubtful] = target[doubtful]
        _, low, high = answers.counts(likelihoods, known)
        truth = checking.true_counts(target, len(low))
        columns = [truth > 0, high != NO_BOUND, (low <= truth) & (truth <= high), high - low]
        results.append(torch.stack(columns, dim=1)[classes])
    return torch.cat(results).double()


def show_counts(images: Images, splits: int) -> None:
    results = defaultdict(list)
    for seed in range(splits):
        for title, *case in count_cases(images, seed):
            results[title].append(judge_counts(*case, seed))
            if title == "all classes":
                results[f"the least sure {REVIEWED:.0%} reviewed"].append(judge_counts(*case, seed, REVIEWED))
    print(aligned(counts_table(results)))


def counts_table(results: dict[str, list[Tensor]]) -> list[list[str]]:
    table = [["counts, in percent", "have an interval", "of those, hold", "for classes that occur", "mean width"]]
    for title, own in results.items():
        occurs, has_one, holds, width = torch.cat(own).T
        given = has_one > 0
        shares = [has_one.mean(), holds[given].mean(), holds[given & (occurs > 0)].mean()]
        table.append([title, *(percent(float(share)) for share in shares), percent(float(width[given].mean()) / 100)])
    return table


def judge_answers(rule: object, counts: list[int], cases: HeldOut) -> dict[str, float]:
    groups = cases.group_numbers()
    chosen = Answers(rule, counts, coverage=COVERAGE).candidates(cases.logits)
    covered = checking.check_candidates(chosen, cases.target, groups, counts, COVERAGE)[0].found.value
    found = {f"covered at {COVERAGE}": covered, "candidates, in hundreds": float(chosen.sum(1).double().mean()) / 100}
    for level in ACCURACIES:
        ranks, classes, _ = Answers(rule, counts, min_accuracy=level).sure(cases.logits)
        found[f"answered at {level}"] = float((ranks == 0).double().mean())
        found[f"right at {level}"] = float((classes == cases.target)[ranks == 0].double().mean())
    return found


def show_answers(images: Images, splits: int) -> None:
    results = []
    for seed in range(splits):
        train, test = split(images, seed)
        fitted = fit(train)
        results.append(judge_answers(fitted.decisions, train.target.bincount().tolist(), logits_of(fitted.head, test)))
    print(aligned(answers_table(results)))


def answers_table(results: list[dict[str, float]]) -> list[list[str]]:
    table = [["percent", "mean", "least", "most", "splits without"]]
    for name in results[0]:
        values = np.array([each[name] for each in results])
        known = values[values > 0] if "right" in name else values
        cells = [percent(way(known)) if len(known) else "" for way in (np.mean, np.min, np.max)]
        table.append([name, *cells, str(int((~(values > 0)).sum()))])
    return table


def show_new_classes(images: Images, splits: int) -> None:
    """Leave two classes with at least six test groups out of training, and count with and without them."""
    results = defaultdict(list)
    for seed in range(splits):
        train, test = split(images, seed)
        sizes = torch.stack([test.target, test.groups]).unique(dim=1)[0].bincount()
        gone = torch.from_numpy(np.random.default_rng(seed).choice(np.flatnonzero(sizes >= 6), 2, replace=False))
        classes = train.target.unique()
        train, known = with_classes(train, test, classes[~torch.isin(classes, gone)])
        new = test.take(torch.isin(test.target, gone))
        fitted = fit(train)
        for by_group in (True, False):
            answers = Answers(fitted.decisions, train.target.bincount().tolist(), for_groups=by_group)
            parts = [logits_of(fitted.head, each) for each in (known, new)]
            old_rows, new_rows = (pooled(each) or each if by_group else each for each in parts)
            results["by group" if by_group else "by image"].append(judge_warning(answers, old_rows, new_rows))
    table = [["percent", "splits warned of", "new classes shown", "warned without any", "new rows unfamiliar"]]
    print(aligned(table + [[title, *map(percent, np.mean(own, axis=0))] for title, own in results.items()]))


def judge_warning(answers: Answers, old: HeldOut, new: HeldOut) -> list[float]:
    """The warning names two rows of each of three clusters."""
    clusters = answers.new_clusters(torch.cat([old.logits, new.logits]))[:3]
    shown = {int(new.target[row - len(old.target)]) for own in clusters for row in own[:2] if row >= len(old.target)}
    unfamiliar = float((~answers.familiarity.admits(new.logits)).double().mean())
    return [bool(clusters), len(shown) / 2, bool(answers.new_clusters(old.logits)), unfamiliar]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("--counts", action="store_true", help="Judge the counts.")
    parser.add_argument("--new_classes", action="store_true", help="Judge the warning of new classes.")
    parser.add_argument("--size", type=int, help="The network's input, in pixels.")
    parser.add_argument("--splits", type=int, default=20)
    options = parser.parse_args()
    parts = grouped_features(options.root, options.size).values()
    images = Images(*map(torch.cat, zip(*parts, strict=True)))
    show = show_counts if options.counts else show_new_classes if options.new_classes else show_answers
    show(images, options.splits)


if __name__ == "__main__":
    main()
