"""Runs whose results must not depend on the number of processes. As a script, it saves them from each process."""

import os
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, TensorDataset

from lpl_lightning import (
    LogitPerturbationCallback,
    LongTailDataModule,
    MultiLabelClassifier,
    MultiLabelLongTailDataModule,
    SingleLabelClassifier,
)
from lpl_lightning.callbacks import LossVariation
from lpl_lightning.features import embedding
from lpl_lightning.losses import CenterLoss, CrossEntropy, MetaWeight, RebalancedBCE
from lpl_lightning.modules import MovingAverage, SecondStage, SharpnessAware
from lpl_lightning.networks import Adapters, MLGCNHead, OLTRHead
from lpl_lightning.perturbations import LPL
from lpl_lightning.tuning import Decisions, HeadTuning
from tests.support.methods import METHODS
from tests.support.training import SGD, Features, Foreign, mixed, trainer, vectors


def own_module(name, make_trainer):
    """37 samples in batches of 9: parts of 5 and 4, and a last batch of 1 that leaves a process without samples."""
    torch.manual_seed(0)
    make, multilabel = METHODS[name]
    kind = MultiLabelLongTailDataModule if multilabel else LongTailDataModule
    test = vectors([3, 3, 2, 2], multilabel=multilabel, seed=1)
    data = kind(train_dataset=vectors(multilabel=multilabel), val_dataset=test, batch_size=9, drop_last=False)
    model = (MultiLabelClassifier if multilabel else SingleLabelClassifier)(
        Features(),
        perturbation=make(),
        loss=RebalancedBCE(focal=True) if multilabel else CrossEntropy(beta=0.9, start=0.5),
        optimizer=SGD,
    )
    run = make_trainer(callbacks=[variation := LossVariation()])
    run.fit(model, data)
    results = {"state": dict(model.state_dict()), "fit": dict(run.callback_metrics), "variation": variation.history}
    results["test"] = run.test(model, data, verbose=False)
    return results | {"predictions": torch.cat(run.predict(model, data))}


def plug_in(name, make_trainer):
    """Sorted by class, so that the processes hold different classes at the borders."""
    make, multilabel = METHODS[name]
    data = vectors([5, 19, 1, 11], multilabel=multilabel, shuffle=False)
    module, run = Foreign(), make_trainer(callbacks=[LogitPerturbationCallback(perturbation := make(), "net.fc")])
    sampler = torch.utils.data.DistributedSampler(data, run.world_size, run.global_rank, shuffle=False)
    run.fit(module, DataLoader(data, 8 // run.world_size, sampler=sampler))
    return {"module": dict(module.state_dict()), "perturbation": dict(perturbation.state_dict())}


def padded_loaders(multilabel, make_trainer):
    """Lightning pads these 11 samples to 12."""
    torch.manual_seed(0)
    model = (MultiLabelClassifier if multilabel else SingleLabelClassifier)(Features(), lr=0)
    train, test = (vectors(counts, multilabel=multilabel) for counts in ([4] * 4, [3, 3, 3, 2]))
    run = make_trainer(max_epochs=1)
    run.fit(model, DataLoader(train, 4), DataLoader(test, 5))
    scores = {key: value for key, value in run.callback_metrics.items() if key.startswith("val/")}
    return [scores, run.test(model, DataLoader(test, 2), verbose=False)]


def left_out(name, make_trainer):
    """The second process gets only targets that are left out in the first batch, and fewer than the first later."""
    torch.manual_seed(0)
    make, multilabel = METHODS[name]
    inputs, target = vectors([5, 15, 4, 8], multilabel=multilabel).tensors
    target[1:20:2] = -1 if multilabel else -100
    if multilabel:
        target[::3, 1] = -1
        model = MultiLabelClassifier(Features(), perturbation=make(), optimizer=SGD, unknown_targets=True)
    else:
        model = SingleLabelClassifier(Features(), perturbation=make(), loss=CrossEntropy(beta=0.9), optimizer=SGD)
    data, run = TensorDataset(inputs, target), make_trainer()
    sampler = torch.utils.data.DistributedSampler(data, run.world_size, run.global_rank, shuffle=False)
    batches = DataLoader(data, 8 // run.world_size, sampler=sampler)
    run.fit(model, batches, batches)
    return {"state": dict(model.state_dict()), "fit": dict(run.callback_metrics)}


def soft(name, make_trainer):
    """The second process's rows have one label each, and it is given them as class indices. One row is left out."""

    def collate(samples):
        inputs, target = torch.utils.data.default_collate(samples)
        indices = target.argmax(1).masked_fill(target.sum(1) == 0, -100)
        return inputs, indices if run.global_rank == 1 else target

    torch.manual_seed(0)
    inputs, classes = vectors([5, 15, 4, 8]).tensors
    target = mixed(classes, smoothing=0.1)
    target[1::2] = mixed(classes, share=1)[1::2]
    target[2] = 0
    model = SingleLabelClassifier(
        Features(), perturbation=METHODS[name][0](), loss=CrossEntropy(beta=0.9), optimizer=SGD
    )
    data, run = TensorDataset(inputs, target), make_trainer(callbacks=[variation := LossVariation()])
    sampler = torch.utils.data.DistributedSampler(data, run.world_size, run.global_rank, shuffle=False)
    run.fit(model, DataLoader(data, 8 // run.world_size, sampler=sampler, collate_fn=collate))
    return {"state": dict(model.state_dict()), "fit": dict(run.callback_metrics), "variation": variation.history}


def tuned(multilabel, adapts, make_trainer):
    """The processes share the embedding, in files of 8 images, and the first one chooses the method."""
    torch.manual_seed(0)
    kind = MultiLabelLongTailDataModule if multilabel else LongTailDataModule
    test = vectors([3, 3, 2, 2], multilabel=multilabel, seed=1)
    data = kind(train_dataset=vectors(multilabel=multilabel), val_dataset=test, batch_size=9, drop_last=False)
    cache = f"features_{multilabel}_{adapts}_{os.getpid()}"
    model = (MultiLabelClassifier if multilabel else SingleLabelClassifier)(
        Features(),
        tuning=HeadTuning(folds=2, steps=3, cache=cache, emphasise_rare=True),
        adapters=Adapters(width=2) if adapts else None,
        decisions=Decisions(),
        optimizer=SGD,
    )
    run = make_trainer()
    with mock.patch.object(embedding, "_IMAGES_PER_FILE", 8):
        run.fit(model, data)
        stored = sum(len(np.load(file)["keys"]) for file in Path(model.tuning.cache).rglob("*.npz"))
        assert 0 < stored < 37 or (run.world_size, stored) == (1, 37)
        results = {"test": run.test(model, data, verbose=False), "scores": model.tuning_record["scores"]}
    return results | {"predictions": torch.cat(run.predict(model, data))}


def with_parts(make_parts, multilabel, make_trainer):
    """The last batch leaves a process without samples."""
    torch.manual_seed(0)
    kind = MultiLabelLongTailDataModule if multilabel else LongTailDataModule
    val, test = (vectors([3, 3, 2, 2], multilabel=multilabel, seed=seed) for seed in (1, 2))
    train = vectors(multilabel=multilabel)
    data = kind(train_dataset=train, val_dataset=val, test_dataset=test, batch_size=9, drop_last=False)
    model = (MultiLabelClassifier if multilabel else SingleLabelClassifier)(Features(), optimizer=SGD, **make_parts())
    make_trainer(limit_val_batches=0).fit(model, data)
    return dict(model.state_dict())


def last_epoch_for_the_head():
    return {"perturbation": LPL(), "second_stage": SecondStage(), "averaging": MovingAverage()}


def uphill():
    return {"perturbation": METHODS["lpl_performance"][0](), "sharpness": SharpnessAware(rho=0.5)}


SCENARIOS = {
    "sharpness": partial(with_parts, uphill, False),
    "center_loss": partial(with_parts, lambda: {"loss": CenterLoss(strength=0.1)}, False),
    "meta_weight": partial(with_parts, lambda: {"loss": MetaWeight(trial_rate=1)}, False),
    "oltr": partial(with_parts, lambda: {"head": OLTRHead(scale=2)}, False),
    "ml_gcn": partial(with_parts, lambda: {"head": MLGCNHead(width=4)}, True),
    "second_stage": partial(with_parts, last_epoch_for_the_head, False),
    "tuned": partial(tuned, False, False),
    "tuned_multi_label": partial(tuned, True, False),
    "tuned_and_adapted": partial(tuned, False, True),
    **{f"own_{name}": partial(own_module, name) for name in METHODS},
    **{f"plug_in_{name}": partial(plug_in, name) for name in METHODS},
    "soft_la_isda_lpl": partial(soft, "la_isda_lpl"),
    "soft_lpl_performance": partial(soft, "lpl_performance"),
    "ignored_rows": partial(left_out, "la_isda_lpl"),
    "unknown_labels": partial(left_out, "lc_lpl"),
    "padded_single_label": partial(padded_loaders, False),
    "padded_multi_label": partial(padded_loaders, True),
}


def collectives(step_size):
    method = LPL([5, 3], bound=1, solver="unit_steps", step_size=step_size)
    with (
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce,
        mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gather,
    ):
        method(torch.randn(4, 2), torch.tensor([0, 1, 0, 1]))
    return reduce.call_count + gather.call_count


if __name__ == "__main__":
    results = {name: run(partial(trainer, devices=2, strategy="ddp")) for name, run in SCENARIOS.items()}
    results["collectives"] = [collectives(0.5), collectives(0.01)]
    torch.save(results, f"{sys.argv[1]}/{dist.get_rank()}.pt")
    dist.barrier()
