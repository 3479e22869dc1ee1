"""What knowing the prior gains in plain top-1, on a checkpoint's test images weighed to skewed class frequencies.

python benchmarks/prior_shift.py runs/photos/checkpoints/last.ckpt FOLDER
"""

import argparse

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from lpl_lightning import LongTailDataModule
from lpl_lightning.decisions.priors import training_prior
from lpl_lightning.modules import Classifier
from lpl_lightning.utilities.hardware import fastest_precision


class KeepLogits(Callback):
    def __init__(self) -> None:
        self.batches: list[dict[str, Tensor]] = []

    def on_test_batch_end(self, trainer: Trainer, pl_module: Classifier, outputs: dict[str, Tensor], *_: int) -> None:
        self.batches.append(outputs)

    def joined(self, name: str) -> Tensor:
        return torch.cat([batch[name] for batch in self.batches]).cpu()


def skews(training: Tensor) -> dict[str, Tensor]:
    """The training shares as they are, given to the classes in reverse order of size, and given at random."""
    order = training.argsort()
    reverse = torch.empty_like(training)
    reverse[order] = training[order.flip(0)]
    chance = torch.randperm(len(training), generator=torch.Generator().manual_seed(0))
    equal = torch.full_like(training, 1 / len(training))
    return {"balanced": equal, "as in training": training, "reversed": reverse, "shuffled": training[chance]}


def top1(logits: Tensor, target: Tensor, shares: Tensor) -> float:
    """Return the accuracy to expect of images that are drawn with these class shares."""
    weights = (shares / target.bincount(minlength=len(shares)).clamp_min(1))[target]
    return float(weights[logits.argmax(1) == target].sum() / weights.sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", help="Of a single-label model.")
    parser.add_argument("data", help="Labelled test images, as for lpl test --data.test_root.")
    options = parser.parse_args()
    model = Classifier.load_from_checkpoint(options.checkpoint)
    info = model.data_info
    model.use_prior("balanced")  # refuses a multi-label model before any image is read
    model.use_prior(None)
    kept = KeepLogits()
    trainer = Trainer(precision=fastest_precision("auto"), devices=1, logger=False, callbacks=[kept])
    trainer.test(model, LongTailDataModule(test_root=options.data), verbose=False)
    logits, target = kept.joined("logits"), kept.joined("target")

    print(f"{'test classes':<16}{'as trained':>12}{'with prior':>12}")
    for name, shares in skews(training_prior(info.class_counts)).items():
        model.use_prior(dict(zip(info.class_names, shares.tolist(), strict=True)))
        corrected = logits + model.decision_rule.calibration(info.class_counts).shift
        print(f"{name:<16}{100 * top1(logits, target, shares):>12.1f}{100 * top1(corrected, target, shares):>12.1f}")


if __name__ == "__main__":
    main()
