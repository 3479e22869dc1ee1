"""Batches, targets and networks as people have them, through the classifiers and through the callback."""

import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import average_precision_score
from torch.utils.data import DataLoader, TensorDataset

from lpl_lightning import (
    LogitPerturbationCallback,
    LongTailDataModule,
    LPLError,
    MultiLabelClassifier,
    MultiLabelLongTailDataModule,
    SingleLabelClassifier,
)
from lpl_lightning.callbacks import LossVariation
from lpl_lightning.perturbations import ISDA, LPL, NTR, MultiLabelLPL
from tests.support.methods import METHODS
from tests.support.training import (
    COUNTS,
    SGD,
    Features,
    Foreign,
    Net,
    assert_same_state,
    hand_written_loop,
    loader,
    trainer,
    vectors,
)

INPUTS, CLASSES = vectors().tensors
LABELS = vectors(multilabel=True).tensors[1]
UNKNOWN = torch.rand(LABELS.shape, generator=torch.Generator().manual_seed(0)) < 0.3


def batches(*tensors, size=8):
    return DataLoader(TensorDataset(*tensors), size)


class WithLoss(Foreign):
    def __init__(self, loss, classes=4):
        super().__init__()
        torch.manual_seed(1)
        self.net, self.loss = Net(classes), loss

    def training_step(self, batch, batch_idx):
        return self.loss(self.net(batch[0]), batch[1])


def loss_of_known(logits, target):
    known = target >= 0
    return F.binary_cross_entropy_with_logits(logits[known], target[known])


class ThreeEntries(SingleLabelClassifier):
    def unpack(self, batch):
        _site, inputs, target = batch
        return inputs, target


def test_counting_and_predicting_go_through_unpack():
    data = batches(torch.arange(37) % 2, INPUTS, CLASSES)
    model, run = ThreeEntries(Foreign().net, perturbation=LPL(), optimizer=SGD), trainer()
    run.fit(model, data, data)
    assert model.data_info.class_counts == COUNTS
    assert_same_state(model.network, hand_written_loop(LPL(COUNTS), loader()))
    for to_predict in (data, batches(INPUTS), DataLoader(INPUTS, 3)):
        torch.testing.assert_close(torch.cat(run.predict(model, to_predict)), model(INPUTS).softmax(1))


@pytest.mark.parametrize("layer", [None, "network.fc"])
def test_the_callback_on_a_classifier_goes_through_unpack(layer):
    model = ThreeEntries(Foreign().net, optimizer=SGD)
    trainer(callbacks=[LogitPerturbationCallback(LPL(), layer)]).fit(model, batches(CLASSES % 2, INPUTS, CLASSES))
    assert_same_state(model.network, hand_written_loop(LPL(COUNTS), loader()))


def test_a_second_entry_that_is_nearly_the_target_is_not_counted():
    class Ours(SingleLabelClassifier):
        def unpack(self, batch):
            return batch[0], batch[2]

    target = torch.zeros(37, dtype=torch.long)
    target[1:3] = 1
    trainer(max_epochs=1).fit(model := Ours(Features()), batches(INPUTS, torch.zeros_like(target), target))
    assert model.data_info.class_counts == [35, 2]


@pytest.mark.parametrize("mark", [-1, torch.nan])
def test_unknown_labels_are_an_error_unless_declared(mark):
    data = batches(INPUTS, LABELS.masked_fill(UNKNOWN, mark))
    with pytest.raises(LPLError, match=f"target {mark}.*\n.*unknown_targets=True"):
        trainer().fit(MultiLabelClassifier(Features()), data)
    with pytest.raises(LPLError, match="unknown_targets=True"):
        trainer(callbacks=[LogitPerturbationCallback(MultiLabelLPL(), "net.fc")]).fit(Foreign(), data)
    with pytest.raises(LPLError, match="unknown"):
        trainer().fit(MultiLabelClassifier(Features()), batches(INPUTS, LABELS), data)


@pytest.mark.parametrize("mark", [-1, torch.nan])
def test_declared_unknown_labels_are_left_out_of_counts_losses_and_scores(mark):
    target = LABELS.masked_fill(UNKNOWN, mark)
    data, variation = batches(INPUTS, target), LossVariation()
    model = MultiLabelClassifier(Foreign().net, perturbation=NTR(), unknown_targets=True, optimizer=SGD, lr=0)
    run = trainer(callbacks=[variation], max_epochs=1)
    run.fit(model, data, data)
    assert model.data_info.class_counts == (target == 1).sum(0).tolist()
    assert model.data_info.unknown_counts == model.perturbation.unknown_counts.tolist() == UNKNOWN.sum(0).tolist()

    logits = model(INPUTS).detach()
    perturbed = model.perturbation(logits, target)
    known = [~UNKNOWN[:, label] for label in range(4)]
    precision = [average_precision_score(LABELS[rows, label], logits[rows, label]) for label, rows in enumerate(known)]
    scores = {name: value.item() for name, value in run.callback_metrics.items()}
    assert scores["val/map"] == pytest.approx(sum(precision) / 4)
    assert scores["val/loss"] == pytest.approx(loss_of_known(logits, target).item())
    assert scores["train/loss"] == pytest.approx(loss_of_known(perturbed, target).item())
    for kind, value in (("positive", 1), ("negative", 0)):
        clean, changed = (
            F.binary_cross_entropy_with_logits(each, LABELS, target == value, reduction="none").sum(0)
            for each in (logits, perturbed)
        )
        torch.testing.assert_close(variation.history[0][kind], changed / clean - 1)

    run.save_checkpoint("model.ckpt")
    loaded = MultiLabelClassifier.load_from_checkpoint("model.ckpt", network=Net())
    assert trainer().validate(loaded, data, verbose=False)[0]["val/map"] == pytest.approx(scores["val/map"])


def test_the_callback_and_the_classifier_train_alike_on_unknown_labels():
    data = batches(INPUTS, LABELS.masked_fill(UNKNOWN, torch.nan))
    make, _ = METHODS["lc_lpl"]
    model = MultiLabelClassifier(Foreign().net, perturbation=make(), unknown_targets=True, optimizer=SGD)
    trainer().fit(model, data)
    module = WithLoss(loss_of_known)
    trainer(callbacks=[LogitPerturbationCallback(make(), "net.fc", unknown_targets=True)]).fit(module, data)
    assert_same_state(module.net, model.network)


def test_unknown_labels_can_be_declared_for_datasets_in_a_datamodule():
    dataset = TensorDataset(INPUTS, LABELS.masked_fill(UNKNOWN, torch.nan))
    with pytest.raises(LPLError, match="unknown_targets=True"):
        trainer().fit(MultiLabelClassifier(Features()), MultiLabelLongTailDataModule(train_dataset=dataset))
    model = MultiLabelClassifier(Features(), unknown_targets=True)
    trainer(max_epochs=1).fit(model, MultiLabelLongTailDataModule(train_dataset=dataset, batch_size=8))
    assert model.data_info.unknown_counts == UNKNOWN.sum(0).tolist()


def test_unknown_labels_are_refused_where_they_cannot_be_left_out():
    with pytest.raises(LPLError, match="-100"):
        SingleLabelClassifier(Features(), unknown_targets=True)
    with pytest.raises(LPLError, match="-100"):
        LogitPerturbationCallback(LPL(), "net.fc", unknown_targets=True)
    model = MultiLabelClassifier(Features(), loss=torch.nn.BCEWithLogitsLoss(), unknown_targets=True)
    with pytest.raises(LPLError, match="BCEWithLogitsLoss would train on unknown labels"):
        trainer().fit(model, batches(INPUTS, LABELS.masked_fill(UNKNOWN, -1)))


@pytest.mark.parametrize("loss", [None, torch.nn.CrossEntropyLoss()])
def test_ignored_rows_change_nothing(loss):
    """Each batch of 8 gets two more rows with the target -100."""
    extra = torch.arange(45) % 10 >= 8
    inputs, target = torch.randn(45, 6), torch.full((45,), -100)
    inputs[~extra], target[~extra] = INPUTS, CLASSES
    make, _ = METHODS["la_isda_lpl"]
    results = []
    for data in (loader(), batches(inputs, target, size=10)):
        model = SingleLabelClassifier(Foreign().net, perturbation=make(), loss=loss, optimizer=SGD)
        run = trainer(callbacks=[variation := LossVariation()])
        run.fit(model, data, data)
        results.append([dict(model.state_dict()), dict(run.callback_metrics), variation.history])
    torch.testing.assert_close(*results)
    trainer(callbacks=[LogitPerturbationCallback(make(), "net.fc")]).fit(module := Foreign(), data)
    assert_same_state(module.net, model.network, 1e-5)


def test_a_batch_of_ignored_rows_alone_does_not_stop_the_run():
    target = torch.cat([torch.full((8,), -100), CLASSES[8:]])
    model, run = SingleLabelClassifier(Features(), perturbation=LPL(), loss=torch.nn.CrossEntropyLoss()), trainer()
    run.fit(model, batches(INPUTS, target), batches(INPUTS, target))
    assert run.callback_metrics["val/loss"].item() == pytest.approx(F.cross_entropy(model(INPUTS), target).item())
    assert run.callback_metrics["train/loss"].isfinite()


def test_a_datamodule_leaves_ignored_samples_out():
    target = CLASSES.masked_fill(torch.arange(37) % 5 == 0, -100)
    data = LongTailDataModule(test_dataset=TensorDataset(INPUTS, target))
    data.setup("test")
    ((inputs, loaded),) = data.test_dataloader()
    assert torch.equal(inputs, INPUTS[target >= 0]) and torch.equal(loaded, target[target >= 0])


def test_class_indices_may_be_a_column():
    data, reference = batches(INPUTS, CLASSES[:, None]), hand_written_loop(LPL(COUNTS), loader())
    model, run = SingleLabelClassifier(Foreign().net, perturbation=LPL(), optimizer=SGD), trainer()
    run.fit(model, data, data)
    assert_same_state(model.network, reference)
    assert run.callback_metrics["val/top1"] == (model(INPUTS).argmax(1) == CLASSES).float().mean()

    module, variation = WithLoss(lambda logits, target: F.cross_entropy(logits, target[:, 0])), LossVariation()
    trainer(callbacks=[LogitPerturbationCallback(LPL(), "net.fc"), variation]).fit(module, data)
    assert_same_state(module.net, reference)
    assert variation.history[0]["all"].shape == (4,)


def test_a_column_of_two_classes_is_not_taken_for_one_label():
    dataset = TensorDataset(INPUTS, (CLASSES == 1).long()[:, None])
    for data in (DataLoader(dataset, 8), LongTailDataModule(train_dataset=dataset, batch_size=8)):
        trainer(max_epochs=1).fit(model := SingleLabelClassifier(Features(), perturbation=LPL()), data)
        assert model.data_info.class_counts == [17, 20]


def test_one_logit_with_a_flat_target_is_one_label():
    def flat_loss(logits, target):
        return F.binary_cross_entropy_with_logits(logits.flatten(), target.flatten().float())

    target = (CLASSES == 3).long()
    reference = WithLoss(flat_loss, 1)
    given = LogitPerturbationCallback(MultiLabelLPL(), "net.fc", class_counts=[11], num_samples=37)
    trainer(callbacks=[given]).fit(reference, batches(INPUTS, target[:, None].float()))

    data, module, variation = batches(INPUTS, target), WithLoss(flat_loss, 1), LossVariation()
    trainer(callbacks=[LogitPerturbationCallback(MultiLabelLPL(), "net.fc"), variation]).fit(module, data)
    assert_same_state(module.net, reference.net)
    assert variation.history[0]["positive"].abs().item() > 0

    for squeeze in (torch.nn.Identity(), torch.nn.Flatten(0)):
        net, run = WithLoss(flat_loss, 1).net, trainer()
        model = MultiLabelClassifier(torch.nn.Sequential(net, squeeze), perturbation=MultiLabelLPL(), optimizer=SGD)
        run.fit(model, data, data)
        assert_same_state(net, reference.net)
        precision = average_precision_score(target, net(INPUTS).detach())
        assert run.callback_metrics["val/map"].item() == pytest.approx(precision)
    with pytest.raises(LPLError, match="MultiLabelClassifier with MultiLabelLPL"):
        trainer().fit(SingleLabelClassifier(Net(1)), data)


class LogitsOnly(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, images):
        return self.model(images).logits


def tiny_transformers_model():
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1], num_labels=4)
    return transformers.ResNetForImageClassification(config)


def test_a_transformers_model_gives_its_logits():
    images = torch.randn(37, 3, 8, 8)
    samples = [{"pixel_values": image, "labels": label} for image, label in zip(images, CLASSES, strict=True)]
    data, run = DataLoader(samples, 20), trainer(max_epochs=1)
    reference = SingleLabelClassifier(LogitsOnly(tiny_transformers_model()), perturbation=ISDA(ramp=False))
    trainer(max_epochs=1).fit(reference, data)
    model = SingleLabelClassifier(tiny_transformers_model(), perturbation=ISDA(ramp=False))
    run.fit(model, data, data)
    assert_same_state(model.network, reference.network.model, 0)

    run.save_checkpoint("model.ckpt")
    loaded = SingleLabelClassifier.load_from_checkpoint("model.ckpt", network=tiny_transformers_model()).eval()
    logits = reference.eval()(images)
    torch.testing.assert_close(loaded.inference_network()(images), logits)
    torch.testing.assert_close(torch.cat(run.predict(model, data)), logits.softmax(1))


def test_the_callback_perturbs_the_logits_of_a_transformers_model():
    class Module(Foreign):
        def __init__(self, own_loss):
            super().__init__()
            self.net, self.own_loss = tiny_transformers_model(), own_loss

        def training_step(self, batch, batch_idx):
            if self.own_loss:
                return F.cross_entropy(self.net(batch[0])["logits"], batch[1])
            return self.net(batch[0], labels=batch[1]).loss

    def fit(layer, own_loss):
        trainer(callbacks=[LogitPerturbationCallback(LPL(), layer)], max_epochs=1).fit(module := Module(own_loss), data)
        return module

    data = batches(torch.randn(37, 3, 8, 8), CLASSES, size=20)
    assert_same_state(fit("net", own_loss=True), fit("net.classifier", own_loss=False))
    with pytest.raises(LPLError, match="already computed its loss.*'net.classifier'"):
        fit("net", own_loss=False)
