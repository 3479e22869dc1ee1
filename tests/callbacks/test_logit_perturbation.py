import random

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, SubsetRandomSampler, TensorDataset

from lpl_lightning import LogitPerturbationCallback, LPLError
from lpl_lightning.perturbations import ISDA, LPL, LogitAdjustment, MultiLabelLPL
from tests.support.methods import METHODS, bound
from tests.support.training import (
    COUNTS,
    Foreign,
    assert_same_state,
    hand_written_loop,
    loader,
    plain_loss,
    trainer,
    vectors,
)


def fit(perturbation, data, module=None, layer="net.fc", **options):
    module = Foreign() if module is None else module
    trainer(callbacks=[LogitPerturbationCallback(perturbation, layer=layer, **options)]).fit(module, data)
    return module


class Dicts(Dataset):
    """Has no stored labels, and draws random numbers for each sample as augmentation would."""

    def __init__(self, key="label"):
        self.data, self.key = vectors(), key

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        inputs, target = self.data[index]
        return {"image": inputs + 0.1 * (torch.rand(()) + random.random() + np.random.rand()), self.key: target}


@pytest.mark.parametrize("name", METHODS)
def test_equals_the_hand_written_loop(name):
    data, ours = loader(multilabel=METHODS[name][1]), METHODS[name][0]()
    reference = bound(name, data.dataset)
    assert_same_state(fit(ours, data).net, hand_written_loop(reference, data))
    ours.bind(reference.class_counts, 37)  # the callback does not count for methods that have no use for it
    assert_same_state(ours, reference)
    assert all(parameter.any() for parameter in ours.parameters())


def test_accumulation_perturbs_each_micro_batch():
    module = Foreign()
    trainer(callbacks=[LogitPerturbationCallback(LPL(), "net.fc")], accumulate_grad_batches=2).fit(module, loader())
    assert_same_state(module.net, hand_written_loop(LPL(COUNTS), loader(), accumulate=2))


def test_counting_disturbs_neither_the_random_state_nor_the_loader():
    results = []
    for counts in (None, COUNTS):
        random.seed(0)
        np.random.seed(0)
        results.append(fit(LPL(), DataLoader(Dicts(), 8, shuffle=True), class_counts=counts))
    assert_same_state(*results, tolerance=0)


def test_counts_come_from_arguments_then_the_datamodule_then_the_data():
    class Data(LightningDataModule):
        class_counts = (1, 2, 3, 4)

        def train_dataloader(self):
            return loader()

    data = vectors(shuffle=False)
    for source, options, counts in [
        (Data(), {"class_counts": [9, 8, 7, 6]}, [9, 8, 7, 6]),
        (Data(), {}, [1, 2, 3, 4]),
        (DataLoader(Subset(data, range(2, 30)), 8), {}, [2, 20, 2, 4]),
        (DataLoader(data, 8, sampler=SubsetRandomSampler(range(2, 30))), {}, [2, 20, 2, 4]),
        (DataLoader(Dicts("kind"), 8), {"target_key": "kind"}, COUNTS),
    ]:
        fit(lpl := LPL(), source, **options)
        assert lpl.class_counts.tolist() == counts


def test_a_last_class_without_images_is_counted_as_empty():
    with pytest.warns(UserWarning, match="No training image has class '3'"):
        fit(lpl := LPL(), loader(counts=[4, 9, 2]))
    fit(whole := LPL(), loader(counts=[4, 9, 2]), layer="net")
    assert lpl.class_counts.tolist() == whole.class_counts.tolist() == [4, 9, 2, 0]


def test_acts_in_training_steps_only_and_leaves_no_hook():
    seen = []

    class Watching(Foreign):
        def differs(self, inputs):
            return not torch.equal(self.net(inputs), self.net.fc.forward(self.net.body(inputs).tanh()))

        def training_step(self, batch, batch_idx):
            seen.append(("train", self.differs(batch[0])))
            with torch.no_grad():
                seen.append(("no_grad", self.differs(batch[0])))
            return super().training_step(batch, batch_idx)

        def validation_step(self, batch, batch_idx):
            with torch.enable_grad():
                seen.append(("val", self.differs(batch[0])))

    module, callback = Watching(), LogitPerturbationCallback(LPL(), "net.fc")
    trainer(callbacks=[callback], val_check_interval=2, num_sanity_val_steps=1).fit(module, loader(), loader())
    assert set(seen) == {("train", True), ("no_grad", False), ("val", False)}
    assert not module.net.fc._forward_hooks


def test_hooks_go_after_an_exception():
    class Failing(Foreign):
        def training_step(self, batch, batch_idx):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fit(LPL(), loader(), module := Failing())
    assert not module.net.fc._forward_hooks


@pytest.mark.parametrize("layer", ["fc", None])
def test_a_wrong_layer_lists_the_candidates(layer):
    with pytest.raises(LPLError, match="'net.fc', 'net.body'"):
        fit(LPL(), loader(), layer=layer)


def test_unsuitable_data_is_named():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(vectors())

    inputs, target = vectors().tensors
    soft = DataLoader(TensorDataset(inputs, inputs[:, :4].sigmoid()), 8)
    for perturbation, data, message in [
        (LPL(), soft, "Soft targets need .* rows that sum to 1"),
        (LPL(COUNTS), soft, "soft targets must .* sum to 1"),
        (LPL(), loader(multilabel=True), "LPL is a single-label method.*such as MultiLabelLPL"),
        (MultiLabelLPL(), loader(), "MultiLabelLPL is a multi-label method"),
        (LPL(), DataLoader(TensorDataset(inputs, target + 1), 8), "label 4"),
        (LPL(), DataLoader(Stream(), 8), "class_counts="),
        (LPL(), DataLoader(Dicts("kind"), 8), "target_key="),
    ]:
        with pytest.raises(LPLError, match=message):
            fit(perturbation, data)
    binary = Foreign()
    binary.net.fc = torch.nn.Linear(binary.net.fc.in_features, 1)
    with pytest.raises(LPLError, match="two logits"):
        fit(LPL(), DataLoader(TensorDataset(inputs, target % 2), 8), binary)
    with pytest.raises(LPLError, match="last linear layer"):
        fit(ISDA(), loader(), layer="net")


def test_a_hook_that_never_fires_is_an_error():
    class Bypassing(Foreign):
        def training_step(self, batch, batch_idx):
            return plain_loss(self.net.body(batch[0])[:, :4], batch[1])

    with pytest.raises(LPLError, match="never applied"):
        fit(LPL(), loader(), Bypassing())


def test_two_callbacks_on_one_layer_are_an_error():
    callbacks = [LogitPerturbationCallback(method, "net.fc") for method in (LPL(), LogitAdjustment())]
    with pytest.raises(LPLError, match="Compose"):
        trainer(callbacks=callbacks).fit(Foreign(), loader())


def test_callbacks_on_two_layers_keep_their_states_apart():
    assert len({LogitPerturbationCallback(LPL(), layer).state_key for layer in ("a", "b")}) == 2


@pytest.mark.parametrize("name", ["isda_diagonal", "lpl_performance", "lc_lpl"])
def test_resuming_restores_statistics_and_parameters(name):
    data, methods = loader(multilabel=METHODS[name][1]), [METHODS[name][0]() for _ in range(3)]
    first = trainer(callbacks=[LogitPerturbationCallback(methods[0], "net.fc")], max_epochs=1)
    first.fit(Foreign(), data)
    first.save_checkpoint("first.ckpt")
    resumed = Foreign()
    trainer(callbacks=[LogitPerturbationCallback(methods[1], "net.fc")]).fit(resumed, data, ckpt_path="first.ckpt")
    assert_same_state(resumed, fit(methods[2], data))
    assert_same_state(methods[1], methods[2])


@pytest.mark.parametrize("whole", [False, True])
def test_compiled_modules_are_perturbed(whole):
    torch.compiler.reset()
    module = Foreign()
    net = module.net
    if whole:
        module = torch.compile(module, backend="aot_eager")
    else:
        module.net = torch.compile(net, backend="aot_eager")
    fit(LPL(), loader(), module)
    assert_same_state(net, hand_written_loop(LPL(COUNTS), loader()), 1e-5)


def test_a_module_compiled_and_run_before_fit_is_never_silently_unperturbed():
    torch.compiler.reset()
    module = Foreign()
    net, module.net = module.net, torch.compile(module.net, backend="aot_eager")
    module.net(next(iter(loader()))[0])
    try:
        fit(LPL(), loader(), module)
    except LPLError as error:
        assert "never applied" in str(error)
    else:
        assert_same_state(net, hand_written_loop(LPL(COUNTS), loader()), 1e-5)
