"""What the collection promises to do with lightning, torch, torchvision and torchmetrics alone. Run it as a script."""

import sys

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lpl_lightning as lpl
from lpl_lightning.modules import Mixup
from lpl_lightning.networks import SmallConvNet, TransformersBackbone
from lpl_lightning.perturbations import LPL, MultiLabelLPL

TOOL = {"readers", "features", "tuning", "selection", "estimators", "prediction", "export", "runs", "report"}
TOOL |= {"labelling", "cli"}


class Own(LightningModule):
    def __init__(self):
        super().__init__()
        self.fc = nn.Linear(192, 3)

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self.fc(batch[0].flatten(1)), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


def trainer(**options):
    return Trainer(max_epochs=1, accelerator="cpu", logger=False, enable_progress_bar=False, **options)


def train():
    images, classes = torch.rand(24, 3, 8, 8), torch.tensor([0] * 16 + [1] * 6 + [2] * 2)
    single = DataLoader(TensorDataset(images, classes), 8)
    multi = DataLoader(TensorDataset(images, nn.functional.one_hot(classes).float()), 8)
    trainer(callbacks=[lpl.LogitPerturbationCallback(LPL(), "fc")]).fit(Own(), single)
    for model, loader in (
        (lpl.SingleLabelClassifier(SmallConvNet([4]), perturbation=LPL(), mixing=Mixup()), single),
        (lpl.MultiLabelClassifier(SmallConvNet([4]), perturbation=MultiLabelLPL()), multi),
    ):
        run = trainer()
        run.fit(model, loader, loader)
        assert run.test(type(model).load_from_checkpoint(run.checkpoint_callback.best_model_path), loader)
        assert len(run.predict(model, loader)) == 3
    data = lpl.LongTailDataModule(train_dataset=single.dataset, val_fraction=0.3, batch_size=8)
    trainer().fit(lpl.SingleLabelClassifier(SmallConvNet([4])), data)
    loaded = {name.split(".")[1] for name in sys.modules if name.startswith("lpl_lightning.")}
    assert not loaded & TOOL, loaded & TOOL


def ask_for_more():
    """Print what each part that needs another package says."""
    for use in (TransformersBackbone, lambda: lpl.estimators, lambda: lpl.fit):
        try:
            use()
        except lpl.LPLError as error:
            print(error)


if __name__ == "__main__":
    train()
    ask_for_more()
