"""FSDP as far as a CPU allows. As a script, it trains under two processes and saves checkpoints."""

import torch
from lightning.pytorch.strategies import FSDPStrategy
from torch.distributed.fsdp import FullyShardedDataParallel

from lpl_lightning import LongTailDataModule, MultiLabelClassifier, MultiLabelLongTailDataModule, SingleLabelClassifier
from tests.support.methods import METHODS
from tests.support.training import SGD, Features, trainer, vectors

NAMES = ["la_isda_lpl", "lc_lpl"]


class OnCPU(FSDPStrategy):
    """Lightning's own strategy asks for a GPU."""

    def _setup_model(self, model):
        return FullyShardedDataParallel(model, device_id=torch.device("cpu"), **self.kwargs)


def fit(name, path, **options):
    torch.manual_seed(0)
    make, multilabel = METHODS[name]
    kind, data = SingleLabelClassifier, LongTailDataModule
    if multilabel:
        kind, data = MultiLabelClassifier, MultiLabelLongTailDataModule
    run, samples = trainer(**options), vectors(multilabel=multilabel)
    model = kind(Features(), perturbation=make(), optimizer=SGD)
    run.fit(model, data(train_dataset=samples, val_dataset=samples, batch_size=9))
    run.save_checkpoint(path)


if __name__ == "__main__":
    for name in NAMES:
        fit(name, f"{name}.ckpt", devices=2, strategy=OnCPU())
