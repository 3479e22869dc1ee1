import multiprocessing
import os
import pickle
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from lpl_lightning import LongTailDataModule, SingleLabelClassifier
from lpl_lightning.data import CroppedPhotos, SmallImages
from lpl_lightning.data.loaders import augmentation_draws
from tests.support import layouts
from tests.support.training import SGD, assert_same_state, trainer, vectors


def ready(data):
    data.setup("fit")
    return data


class NoteWorkers(Callback):
    def __init__(self):
        self.workers = []

    def on_train_epoch_end(self, trainer, module):
        self.workers.append({child.pid for child in multiprocessing.active_children()})


def test_workers_persist_and_a_resumed_run_is_exact():
    layouts.folders("d", {"": {"cat": 8, "dog": 6}})

    def fit(workers, callbacks=(), **options):
        torch.manual_seed(0)
        model = SingleLabelClassifier(nn.Sequential(nn.Flatten(), nn.Linear(48, 2)), optimizer=SGD)
        data = LongTailDataModule("d", transform=CroppedPhotos(4), batch_size=4, num_workers=workers, val_fraction=0.2)
        trainer(max_epochs=3, callbacks=list(callbacks), enable_checkpointing=bool(callbacks)).fit(
            model, data, **options
        )
        return model

    noted = NoteWorkers()
    whole = fit(1, [noted, ModelCheckpoint("saved", "{epoch}", save_top_k=-1)])
    assert len(noted.workers[0]) >= 2 and noted.workers == [noted.workers[0]] * 3
    assert_same_state(fit(1, ckpt_path="saved/epoch=0.ckpt"), whole, tolerance=0)
    assert_same_state(fit(0), whole, tolerance=0)


@pytest.mark.parametrize(("method", "persistent"), [("fork", False), ("spawn", True), ("forkserver", True)])
def test_the_workers_of_a_users_dataset_persist_where_they_are_slow_to_start(monkeypatch, method, persistent):
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none: method)
    data = ready(LongTailDataModule(train_dataset=vectors(), num_workers=1))
    assert data.train_dataloader().persistent_workers is persistent


def test_what_a_spawned_worker_is_sent_gives_the_same_batches():
    loader = ready(LongTailDataModule(layouts.folders("d"), transform=CroppedPhotos(4))).train_dataloader()
    draw = next(iter(loader.sampler))
    torch.testing.assert_close(pickle.loads(pickle.dumps(loader.dataset))[draw], loader.dataset[draw])


def test_images_in_memory_need_workers_only_to_be_augmented():
    data = ready(LongTailDataModule(layouts.folders("d"), transform=SmallImages(8), num_workers=os.cpu_count()))
    assert data.train_dataloader().num_workers == 0
    data.transform = SmallImages(8, auto_augment=True)
    assert (data.train_dataloader().num_workers, data.test_dataloader().num_workers) == (os.cpu_count(), 0)


def test_draws_reach_a_cuda_device_pinned_and_without_waiting(monkeypatch):
    pinned = Mock()
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: pinned)
    device = torch.device("cuda", 1)
    assert augmentation_draws(np.arange(3, dtype=np.uint64), device) is pinned.to.return_value
    pinned.to.assert_called_once_with(device, non_blocking=True)


def test_draws_are_uniform_and_depend_on_the_seed_alone():
    seeds = np.arange(2000, dtype=np.uint64)
    draws = augmentation_draws(seeds, torch.device("cpu"))
    assert draws.min() >= 0 and draws.max() < 1
    torch.testing.assert_close(draws.flatten().sort().values, torch.linspace(0, 1, 16_000), atol=0.02, rtol=0)
    assert torch.equal(augmentation_draws(seeds[7:9], torch.device("cpu")), draws[7:9])
