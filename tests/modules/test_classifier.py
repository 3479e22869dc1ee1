import copy

import pytest
import torch
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.tuner import Tuner
from sklearn.metrics import average_precision_score, recall_score
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassF1Score

from lpl_lightning import (
    LogitPerturbationCallback,
    LongTailDataModule,
    LPLError,
    MultiLabelClassifier,
    MultiLabelLongTailDataModule,
    SingleLabelClassifier,
)
from lpl_lightning.networks import LinearHead
from lpl_lightning.perturbations import ISDA, LPL, LogitAdjustment, MultiLabelLPL
from tests.support.methods import METHODS, bound
from tests.support.training import (
    COUNTS,
    SGD,
    Features,
    Foreign,
    Net,
    assert_same_state,
    hand_written_loop,
    loader,
    plain_loss,
    trainer,
    vectors,
)


def classifier(perturbation=None, multilabel=False, **options):
    kind = MultiLabelClassifier if multilabel else SingleLabelClassifier
    return kind(Foreign().net, perturbation=perturbation, optimizer=SGD, **options)


@pytest.mark.parametrize("name", METHODS)
def test_equals_the_hand_written_loop(name):
    make, multilabel = METHODS[name]
    data, model = loader(multilabel=multilabel), classifier(make(), multilabel)
    trainer().fit(model, data, data)
    assert_same_state(model.network, hand_written_loop(bound(name, data.dataset), data))


def test_scores_are_of_clean_logits_and_equal_scikit_learn():
    test = vectors([7, 9, 5, 3], seed=1)
    data = LongTailDataModule(train_dataset=vectors([101, 100, 19, 20]), test_dataset=test, batch_size=16)
    model, run = SingleLabelClassifier(Features(), perturbation=LogitAdjustment()), trainer()
    run.fit(model, data)
    (scores,) = run.test(model, data, verbose=False)
    logits, target = model(test.tensors[0]).detach(), test.tensors[1]
    recall = recall_score(target, logits.argmax(1), average=None)
    assert scores["test/top1"] == pytest.approx((logits.argmax(1) == target).float().mean().item())
    assert scores["test/loss"] == pytest.approx(plain_loss(logits, target).item())
    groups = [scores[f"test/top1_{group}"] for group in ("many", "medium", "few")]
    assert groups == pytest.approx([recall[0], recall[[1, 3]].mean(), recall[2]])
    torch.testing.assert_close(torch.cat(run.predict(model, data)), logits.softmax(1))


def test_multi_label_scores_leave_out_an_empty_group():
    data, model, run = loader(multilabel=True), classifier(MultiLabelLPL(), True), trainer()
    run.fit(model, data)
    scores = run.test(model, [data, loader(multilabel=True, seed=1)], verbose=False)[0]
    inputs, target = data.dataset.tensors
    precision = average_precision_score(target, model(inputs).detach(), average=None)
    assert scores["test/map"] == pytest.approx(precision.mean()) != scores["test_1/map"]
    assert scores["test/map_tail"] == pytest.approx(precision[target.sum(0) < 20].mean())
    assert "test/map_head" not in scores


def test_a_subclass_changes_one_thing_with_one_method():
    class Ours(SingleLabelClassifier):
        def configure_metrics(self, num_classes):
            return super().configure_metrics(num_classes) | {"f1": MulticlassF1Score(num_classes)}

        def parameter_groups(self):
            return self.head.parameters()

    model, run = Ours(Features(), perturbation=ISDA()), trainer()
    before = copy.deepcopy(model.network)
    run.fit(model, loader(), loader())
    assert 0 < run.callback_metrics["val/f1"] <= 1
    assert_same_state(model.network, before, 0)


def test_a_subclass_that_skips_the_perturbation_is_told():
    class Ours(SingleLabelClassifier):
        def training_step(self, batch, batch_idx):
            return plain_loss(self(batch[0]), batch[1])

    with pytest.raises(LPLError, match="never applied.*compute_loss"):
        trainer().fit(Ours(Net(), perturbation=LPL()), loader())


def test_the_head_is_sized_by_the_data():
    model = SingleLabelClassifier(torch.nn.Linear(6, 7), head=LinearHead(in_features=7))
    with pytest.raises(LPLError, match="does not know its classes"):
        model(torch.zeros(1, 6))
    trainer().fit(model, loader())
    assert model(torch.zeros(1, 6)).shape == (1, 4) and model.data_info.class_counts == COUNTS


def test_a_network_with_more_logits_than_labels_seen():
    model, run = classifier(LPL()), trainer()
    run.fit(model, loader(counts=[4, 9, 2]))
    assert model.perturbation.class_counts.tolist() == [4, 9, 2, 0]


def test_an_empty_class_gets_one_warning():
    with pytest.warns(UserWarning) as caught:
        trainer().fit(classifier(LPL()), loader(counts=[4, 0, 2, 9]))
    assert sum("No training image has class '1'" in str(each.message) for each in caught) == 1


def test_mismatches_are_named():
    with pytest.raises(LPLError, match="LPL is a single-label method"):
        classifier(LPL(), multilabel=True)
    with pytest.raises(LPLError, match="for single-label data"):
        trainer().fit(classifier(), MultiLabelLongTailDataModule(train_dataset=vectors(multilabel=True)))
    with pytest.raises(LPLError, match="4 logits, but the data has 5 classes"):
        trainer().fit(classifier(), loader(counts=[3] * 5))


def test_nothing_is_perturbed_twice_or_dropped():
    class Subclass(LogitPerturbationCallback):
        pass

    for kind in (LogitPerturbationCallback, Subclass):
        with pytest.raises(LPLError, match="Keep one"):
            trainer(callbacks=[kind(LPL())]).fit(classifier(LPL()), loader())
    for layer in (None, "network.fc"):
        trainer(callbacks=[LogitPerturbationCallback(LPL(), layer)]).fit(model := classifier(), loader())
        assert_same_state(model.network, hand_written_loop(LPL(COUNTS), loader()))


def test_a_datamodule_left_on_the_trainer_is_not_asked_about_a_loader():
    model, run = classifier(LPL()), trainer(max_epochs=1)
    run.fit(model, LongTailDataModule(train_dataset=vectors([1, 2, 3, 4])))
    run.fit_loop.max_epochs = 2
    run.fit(model, loader())
    assert model.perturbation.class_counts.tolist() == COUNTS


def test_fitting_twice_keeps_the_statistics():
    model, run = SingleLabelClassifier(Features(), perturbation=ISDA()), trainer(max_epochs=1)
    run.fit(model, loader())
    run.test(model, loader(), verbose=False)
    run.fit_loop.max_epochs = 2
    run.fit(model, loader())
    trainer(max_epochs=1).fit(model, loader())
    assert model.perturbation.rows.tolist() == [3 * count for count in COUNTS]
    run.fit_loop.max_epochs = 3
    run.fit(Foreign(), loader())  # the Trainer still holds the first module's callback
    assert model.perturbation.rows.tolist() == [3 * count for count in COUNTS]


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
@pytest.mark.parametrize("name", ["la_isda_lpl", "lc_lpl"])
def test_other_precisions_end_near_float32(precision, name):
    (make, multilabel), results = METHODS[name], []
    for each in (precision, "32-true"):
        data = loader(multilabel=multilabel)
        trainer(precision=each, max_epochs=1).fit(model := classifier(make(), multilabel), data, data)
        results.append(model.network.float())
    assert_same_state(*results, 0.03)


def test_float16_autocast_ends_near_float32():
    from lightning.pytorch.plugins import MixedPrecision

    class Half(MixedPrecision):  # Lightning itself would switch to bfloat16 on a CPU
        def autocast_context_manager(self):
            return torch.autocast("cpu", torch.float16)

    plugin = Half("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=256))
    trainer(plugins=[plugin]).fit(model := classifier(METHODS["la_isda_lpl"][0]()), loader(), loader())
    assert_same_state(model.network, hand_written_loop(bound("la_isda_lpl", vectors()), loader()), 0.01)


def test_accumulation_perturbs_each_micro_batch():
    trainer(accumulate_grad_batches=2).fit(model := classifier(LPL()), loader())
    assert_same_state(model.network, hand_written_loop(LPL(COUNTS), loader(), accumulate=2))


def test_a_compiled_module_trains_alike():
    torch.compiler.reset()
    model = classifier(LPL())
    trainer().fit(torch.compile(model, backend="aot_eager"), loader(), loader())
    assert_same_state(model.network, hand_written_loop(LPL(COUNTS), loader()), 1e-5)


def test_fast_dev_run_takes_one_step():
    model = SingleLabelClassifier(Features(), perturbation=ISDA())
    trainer(fast_dev_run=True).fit(model, loader(), loader())
    assert model.perturbation.rows.sum() == 8


def test_the_learning_rate_finder_sets_the_rate_and_leaves_no_statistics():
    model, run = SingleLabelClassifier(Features(), perturbation=ISDA()), trainer(max_epochs=10)
    found = Tuner(run).lr_find(model, loader(), num_training=30, early_stop_threshold=None)
    run.fit(model, loader())
    assert run.optimizers[0].param_groups[0]["lr"] == pytest.approx(found.suggestion())
    assert model.perturbation.rows.tolist() == [10 * count for count in COUNTS]


def test_weight_averaging_sees_the_head():
    model, averaging = (
        SingleLabelClassifier(Features(), perturbation=METHODS["lpl_performance"][0]()),
        WeightAveraging(),
    )
    trainer(callbacks=[averaging]).fit(model, LongTailDataModule(train_dataset=vectors(), batch_size=8))
    assert torch.equal(model.head.last.weight, averaging._average_model.module.head.last.weight)


def test_the_exported_network_has_no_perturbation():
    trainer().fit(model := SingleLabelClassifier(Features(), perturbation=METHODS["la_isda_lpl"][0]()), loader())
    inputs = torch.randn(3, 6)
    for source in (model.eval().inference_network(), model):
        program = torch.export.export(source, (inputs,))
        torch.testing.assert_close(program.module()(inputs), model.head.last(model.network(inputs)))
        assert "softmax" not in str(program.graph)
    assert not any("perturbation" in key for key in model.inference_network().state_dict())


def test_a_loss_that_is_not_finite_stops_the_run_before_the_step():
    inputs, target = vectors().tensors
    inputs[20] = torch.nan
    with pytest.raises(LPLError, match="loss became nan in epoch 0, step 2"):
        trainer().fit(model := classifier(LPL()), DataLoader(TensorDataset(inputs, target), 8))
    assert all(parameter.isfinite().all() for parameter in model.parameters())
