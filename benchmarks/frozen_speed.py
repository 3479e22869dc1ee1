"""Two waits on a frozen network, each as a ratio: the search among methods, and predicting one image after another.

    python -m benchmarks.frozen_speed plankton-lt runs/photos

The run is one of `photos` on that data, so its features are in the cache.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch

import lpl_lightning
from benchmarks.features import features_and_targets, tune_as_photos_does
from benchmarks.timing import median_seconds
from lpl_lightning.estimators import LongTailClassifier
from lpl_lightning.functional.folds import sample_rows
from lpl_lightning.tuning.head_training import first_candidates
from lpl_lightning.tuning.search import fit_head

ESTIMATOR_ROWS = 2000
PREDICTIONS = 30


def report(seconds: dict[str, float]) -> None:
    (name, own), (other, base) = seconds.items()
    print(f"{name}: {own:.3f} s; {other}: {base:.3f} s; ratio {own / base:.2f}", flush=True)


def time_search(root: Path, rounds: int) -> None:
    features, target = features_and_targets(root, ["train"])["train"]
    given = first_candidates("single_label")[0]
    search = partial(tune_as_photos_does, features, target)
    report(median_seconds({"Search": search, f"{given.name} as given": partial(search, given)}, rounds))

    rows = sample_rows(target, ESTIMATOR_ROWS, seed=0)
    estimator = partial(LongTailClassifier().fit, features[rows].numpy(), target[rows].numpy())
    with_given = patch("lpl_lightning.estimators.long_tail_classifier.fit_head", partial(fit_head, method=given))
    work = {f"LongTailClassifier, {len(rows):,} rows": estimator, f"{given.name} as given": with_given(estimator)}
    report(median_seconds(work, rounds))


def time_prediction(root: Path, run: Path) -> None:
    """Each call gets a file that the cache lacks. The forward pass is that of the network which the model compiled."""
    model = lpl_lightning.load(run)
    with tempfile.TemporaryDirectory() as folder:
        model.module.tuning.cache = folder
        files = iter(sorted(root.glob("test/*/*")))
        model.predict(next(files))
        (embed,) = model._embedders.values()
        inputs = torch.randn(1, 3, *[embed.transform.size] * 2)
        work = {"predict": lambda: model.predict(next(files)), "forward pass": partial(embed._encoder, inputs)}
        report(median_seconds(work, PREDICTIONS))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("run", type=Path)
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    time_prediction(options.root, options.run)
    time_search(options.root, options.rounds)
