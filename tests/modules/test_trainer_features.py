"""Binding before other callbacks, loggers, and weight decay."""

import copy
from functools import partial

import pytest
import torch
import yaml
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from torch import nn
from torch.optim.swa_utils import get_ema_avg_fn

from lpl_lightning import LongTailDataModule, LPLError, MultiLabelClassifier, SingleLabelClassifier
from lpl_lightning.modules import Cosine
from lpl_lightning.perturbations import ISDA, LPL, Compose, LogitAdjustment
from tests.support.methods import METHODS
from tests.support.training import COUNTS, SGD, Features, Net, assert_same_state, loader, trainer, vectors


class Watcher(Callback):
    def __init__(self):
        self.weights = []

    def setup(self, trainer, pl_module, stage):
        self.shapes = shapes_of(pl_module)

    def on_train_batch_end(self, trainer, pl_module, *_):
        self.weights.append(nn.utils.parameters_to_vector(pl_module.parameters()).detach())


def shapes_of(model):
    return {name: tensor.shape for name, tensor in [*model.named_parameters(), *model.named_buffers()]}


@pytest.mark.parametrize("network", [Features, Net])
@pytest.mark.parametrize("name", ["la_isda_lpl", "lpl_performance", "lc_lpl"])
def test_weight_averaging_with_plain_loaders_ends_with_the_mean_of_the_steps(name, network):
    make, multilabel = METHODS[name]
    kind = MultiLabelClassifier if multilabel else SingleLabelClassifier
    model, watcher, data = kind(network(), perturbation=make(), optimizer=SGD), Watcher(), loader(multilabel=multilabel)
    trainer(callbacks=[watcher, WeightAveraging()]).fit(model, data, data)
    assert watcher.shapes == shapes_of(model)
    torch.testing.assert_close(nn.utils.parameters_to_vector(model.parameters()), torch.stack(watcher.weights).mean(0))


def test_a_moving_average_leaves_the_class_counts_whole():
    """In float32, 0.9·3 + 0.1·3 is just below 3, and an integer buffer rounds it down."""
    counts = [1, 3, 7, 13, 29, 31]
    model = SingleLabelClassifier(Features(), perturbation=Compose([LogitAdjustment(), ISDA()]))
    run = trainer(callbacks=[WeightAveraging(avg_fn=get_ema_avg_fn(0.9))], max_epochs=1)
    run.fit(model, loader(32, counts=counts))
    run.save_checkpoint("model.ckpt")
    for each in (model, SingleLabelClassifier.load_from_checkpoint("model.ckpt")):
        assert each.perturbation[0].class_counts.tolist() == counts


def test_binding_again_keeps_what_was_learnt():
    trainer().fit(model := SingleLabelClassifier(Features(), perturbation=METHODS["la_isda_lpl"][0]()), loader())
    before = copy.deepcopy(model.state_dict())
    model.bind(model.data_info)
    assert_same_state(model, before, 0)


def test_the_training_data_is_counted_once():
    class Counting(SingleLabelClassifier):
        calls = 0

        def unpack(self, batch):
            self.calls += 1
            return batch

    trainer(max_steps=1).fit(model := Counting(Features()), loader())
    assert model.calls == sum(COUNTS) + 1


def test_a_subclass_may_make_its_data_in_setup():
    class Ours(SingleLabelClassifier):
        def setup(self, stage):
            self.batches = loader()
            super().setup(stage)

        def train_dataloader(self):
            return self.batches

    trainer(max_epochs=1).fit(model := Ours(Features(), perturbation=LPL()))
    assert model.data_info.class_counts == COUNTS


def test_loggers_get_the_settings_and_the_checkpoint_does_not():
    event_accumulator = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

    board, table = TensorBoardLogger("board"), CSVLogger("table")
    perturbation = Compose([LogitAdjustment(), LPL(bound=0.25)])
    model = SingleLabelClassifier(Net(), perturbation=perturbation, optimizer=SGD, scheduler=Cosine())
    run = trainer(logger=[board, table], log_every_n_steps=1)
    run.fit(model, LongTailDataModule(train_dataset=vectors(), batch_size=8))

    events = event_accumulator.EventAccumulator(board.log_dir).Reload()
    content = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    shown = parse_session_start_info_plugin_data(content).hparams
    with open(f"{table.log_dir}/hparams.yaml") as file:
        written = yaml.safe_load(file)
    for name, value in {
        "model": "SingleLabelClassifier",
        "model.network": "Net",
        "model.perturbation.perturbations.1": "LPL",
        "model.perturbation.perturbations.1.bound": 0.25,
        "model.optimizer.lr": 0.1,
        "data.batch_size": 8,
        "trainer.max_epochs": 2,
    }.items():
        assert written[name] == value == (shown[name].string_value or shown[name].number_value)
    assert [event.step for event in events.Scalars("train/step_loss")] == list(range(8))
    assert len(events.Scalars("train/loss")) == 2

    run.save_checkpoint("model.ckpt")
    assert "hyper_parameters" not in torch.load("model.ckpt", weights_only=True)  # they would override flags


def normed_network():
    layers = [nn.Linear(6, 6), nn.BatchNorm1d(6), nn.Unflatten(1, (2, 3)), nn.LayerNorm((2, 3)), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(6, 4))


class ZeroLoss(nn.Module):
    def forward(self, logits, target):
        return 0 * logits.sum()


class NamedGroups(SingleLabelClassifier):
    def parameter_groups(self):
        first, rest = self.network[:1], self.network[1:]
        return [{"params": first.named_parameters(), "lr": 0.2}, {"params": rest.named_parameters()}]


@pytest.mark.parametrize("decay_all", [True, False])
@pytest.mark.parametrize(("kind", "first_lr"), [(SingleLabelClassifier, 0.1), (NamedGroups, 0.2)])
def test_norms_and_biases_can_be_exempt_from_weight_decay(kind, first_lr, decay_all):
    network, optimizer = normed_network(), partial(torch.optim.AdamW, lr=0.1, weight_decay=0.5)
    for parameter in network.parameters():
        nn.init.ones_(parameter)
    model = kind(network, loss=ZeroLoss(), optimizer=optimizer, decay_norms_and_biases=decay_all)
    trainer(max_steps=1).fit(model, loader())
    for name, parameter in network.named_parameters():
        decays = decay_all or name in ("0.weight", "5.weight")
        lr = first_lr if name.startswith("0.") else 0.1
        torch.testing.assert_close(parameter, torch.full_like(parameter, 1 - lr * 0.5 * decays))


def test_resuming_needs_the_same_exemption():
    def model(**options):
        torch.manual_seed(0)
        return SingleLabelClassifier(normed_network(), **options)

    first = trainer(max_epochs=1)
    first.fit(model(decay_norms_and_biases=False), loader())
    first.save_checkpoint("model.ckpt")
    trainer().fit(resumed := model(decay_norms_and_biases=False), loader(), ckpt_path="model.ckpt")
    trainer().fit(whole := model(decay_norms_and_biases=False), loader())
    assert_same_state(resumed, whole, 0)
    with pytest.raises(LPLError, match="decay_norms_and_biases=False"):
        trainer().fit(model(), loader(), ckpt_path="model.ckpt")
