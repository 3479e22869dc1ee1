import errno
import io
import resource
from dataclasses import replace
from functools import partial
from pathlib import Path

import fsspec
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset

from lpl_lightning import LongTailDataModule, LPLError, MultiLabelClassifier, SingleLabelClassifier
from lpl_lightning.checkpoints.header import FORMAT_VERSION
from lpl_lightning.data import SmallImages
from lpl_lightning.losses import CrossEntropy
from lpl_lightning.modules import Cosine
from lpl_lightning.networks import CosineHead, SmallConvNet, TorchvisionBackbone
from lpl_lightning.perturbations import LPL
from tests.support import layouts
from tests.support.methods import METHODS
from tests.support.training import SGD, Features, Net, assert_same_state, loader, trainer, vectors


def saved(model, data=None, **options):
    run = trainer(**options)
    run.fit(model, loader() if data is None else data)
    run.save_checkpoint("model.ckpt")
    return run


@pytest.mark.parametrize("name", METHODS)
def test_loads_with_no_other_argument(name):
    make, multilabel = METHODS[name]
    kind = MultiLabelClassifier if multilabel else SingleLabelClassifier
    model = kind(Features(), head=CosineHead(scale=4), perturbation=make(), optimizer=SGD, scheduler=Cosine())
    saved(model, loader(multilabel=multilabel))
    assert torch.load("model.ckpt", weights_only=True)["lpl_lightning"]["format_version"] == FORMAT_VERSION
    loaded = kind.load_from_checkpoint("model.ckpt")
    assert_same_state(loaded, model, 0)
    assert (loaded.head.scale, loaded.data_info, repr(loaded)) == (4, model.data_info, repr(model))
    assert loaded.optimizer(loaded.parameters()).defaults == SGD(model.parameters()).defaults


def test_paths_and_arrays_are_stored_as_plain_data_and_pretrained_files_are_not_needed_again():
    torch.save(TorchvisionBackbone("shufflenet_v2_x0_5").layers.state_dict(), "start.pth")
    network = TorchvisionBackbone("shufflenet_v2_x0_5", weights=Path("start.pth"))
    model = SingleLabelClassifier(network, perturbation=LPL(torch.tensor([8, 4, 2]).numpy()))
    saved(model, LongTailDataModule(layouts.folders("data")), max_epochs=1)
    Path("start.pth").unlink()
    loaded = SingleLabelClassifier.load_from_checkpoint("model.ckpt")
    assert loaded.data_info.class_names == ["cat", "dog", "owl"]
    assert_same_state(loaded, model, 0)


def test_a_network_of_the_users_own_has_to_be_passed():
    saved(model := SingleLabelClassifier(Net(), perturbation=LPL()))
    with pytest.raises(LPLError, match=r"load_from_checkpoint\(path, network=<your Net>\)"):
        SingleLabelClassifier.load_from_checkpoint("model.ckpt")
    assert_same_state(SingleLabelClassifier.load_from_checkpoint("model.ckpt", network=Net()), model, 0)
    with pytest.raises(LPLError, match="another network"):
        SingleLabelClassifier.load_from_checkpoint("model.ckpt", network=Net(5))


def test_a_loss_of_the_users_own_is_not_needed_to_predict():
    saved(model := SingleLabelClassifier(Features(), loss=torch.nn.CrossEntropyLoss(torch.ones(4))))
    with pytest.warns(UserWarning, match="also pass loss="):
        loaded = SingleLabelClassifier.load_from_checkpoint("model.ckpt")
    assert_same_state(loaded.inference_network(), model.inference_network(), 0)


class Subclass(SingleLabelClassifier):
    def __init__(self, classes: int, **kwargs):
        super().__init__(Net(classes), **kwargs)


def test_a_subclass_with_its_own_arguments_loads():
    saved(model := Subclass(4, perturbation=LPL()))
    for kind in (Subclass, SingleLabelClassifier):
        loaded = kind.load_from_checkpoint("model.ckpt")
        assert type(loaded) is Subclass
        assert_same_state(loaded, model, 0)


def test_compiled_and_plain_checkpoints_are_interchangeable():
    saved(model := SingleLabelClassifier(torch.compile(Net(), backend="eager")))
    assert not any("_orig_mod" in key for key in torch.load("model.ckpt")["state_dict"])
    plain = SingleLabelClassifier.load_from_checkpoint("model.ckpt", network=Net())
    assert_same_state(plain.network, model.network._orig_mod, 0)
    compiled = SingleLabelClassifier.load_from_checkpoint("model.ckpt", network=torch.compile(Net(), backend="eager"))
    assert_same_state(compiled, model, 0)


@pytest.mark.parametrize("workers", [None, 0, 1])
def test_resuming_ends_with_the_weights_of_an_uninterrupted_run(workers):
    def fit(**options):
        loss, perturbation = CrossEntropy(beta=0.9, start=0.5), METHODS["la_isda_lpl"][0]()
        model = SingleLabelClassifier(Features(0.3), perturbation=perturbation, loss=loss, scheduler=Cosine())
        data = DataLoader(vectors(), 8, shuffle=True)
        if workers is not None:
            data = LongTailDataModule(train_dataset=vectors(), batch_size=8, num_workers=workers, val_fraction=0.2)
        keep = ModelCheckpoint("resumed" if options else "whole", "{epoch}", save_top_k=-1)
        trainer(max_epochs=4, callbacks=[keep], enable_checkpointing=True).fit(model, data, **options)
        return model

    whole = fit()
    torch.manual_seed(99)
    assert_same_state(fit(ckpt_path="whole/epoch=1.ckpt"), whole, 0)


def test_resuming_with_other_optimiser_settings_says_which_hold():
    saved(SingleLabelClassifier(Features(), optimizer=SGD))
    changed = SingleLabelClassifier(Features(), optimizer=partial(SGD, lr=0.5))
    with pytest.warns(UserWarning, match="keeps the checkpoint's optimiser settings"):
        trainer(max_epochs=3).fit(changed, loader(), ckpt_path="model.ckpt")


def test_a_full_disk_leaves_the_previous_checkpoint_whole():
    run = saved(SingleLabelClassifier(Features()))
    before, limits = Path("model.ckpt").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        run.save_checkpoint("model.ckpt")
    except LPLError as error:
        message = str(error)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Could not save model.ckpt" in message and OSError(errno.EFBIG, "File too large").strerror in message
    assert [path.name for path in Path().iterdir()] == ["model.ckpt"] and Path("model.ckpt").read_bytes() == before


def test_weights_that_are_not_finite_are_never_saved():
    run = saved(model := SingleLabelClassifier(Features()))
    model.head.last.bias.data[0] = torch.nan
    with pytest.raises(LPLError, match="head.last.bias"):
        run.save_checkpoint("model.ckpt")
    assert SingleLabelClassifier.load_from_checkpoint("model.ckpt").head.last.bias.isfinite().all()


def test_damaged_foreign_and_future_checkpoints_are_named():
    saved(model := SingleLabelClassifier(Features()))
    whole, content = Path("model.ckpt").read_bytes(), torch.load("model.ckpt")
    weight = model.head.last.weight.detach().numpy().tobytes()
    for damaged in (whole[: len(whole) // 2], b"", b"hello", whole.replace(weight, bytes(len(weight)))):
        Path("bad.ckpt").write_bytes(damaged)
        with pytest.raises(LPLError, match="bad.ckpt is corrupt"):
            SingleLabelClassifier.load_from_checkpoint("bad.ckpt")
        with pytest.raises(LPLError, match="bad.ckpt is corrupt"):
            trainer().fit(SingleLabelClassifier(Features()), loader(), ckpt_path="bad.ckpt")
    for stored, message in [
        (content | {"lpl_lightning": {"format_version": FORMAT_VERSION + 1}}, "Upgrade"),
        ({"state_dict": {}}, "not saved by"),
        (content | {"extra": Path("x")}, "other than tensors and plain data"),
    ]:
        torch.save(stored, "bad.ckpt")
        with pytest.raises(LPLError, match=message):
            SingleLabelClassifier.load_from_checkpoint("bad.ckpt")
    with pytest.raises(LPLError, match="for multi-label data"):
        MultiLabelClassifier.load_from_checkpoint("model.ckpt")


def test_a_checkpoint_for_other_classes_is_refused():
    saved(SingleLabelClassifier(SmallConvNet([4])), LongTailDataModule(layouts.folders("pets")))
    other = layouts.folders("other", {"train": {"cat": 2, "dog": 2, "eel": 2}, "test": {"cat": 1}})
    with pytest.raises(LPLError, match="different classes.*'eel', 'owl'"):
        trainer().test(SingleLabelClassifier(SmallConvNet([4])), LongTailDataModule(other), ckpt_path="model.ckpt")
    with pytest.raises(LPLError, match="different classes"):
        trainer().fit(SingleLabelClassifier.load_from_checkpoint("model.ckpt"), LongTailDataModule(other))


def test_evaluation_takes_the_transform_of_training_or_asks_for_it():
    class Own(SmallImages):
        def __init__(self, function):
            super().__init__(8)

    root = layouts.folders("pets")
    saved(SingleLabelClassifier(SmallConvNet([4])), LongTailDataModule(root, transform=SmallImages(6, std=[9] * 3)))
    data = LongTailDataModule(root)
    trainer().test(SingleLabelClassifier(SmallConvNet([4])), data, ckpt_path="model.ckpt", verbose=False)
    assert (data.transform.size, data.transform.std) == (6, (9, 9, 9))
    saved(model := SingleLabelClassifier(SmallConvNet([4])), LongTailDataModule(root, transform=Own(print)))
    with pytest.raises(LPLError, match="no stored transform"):
        trainer().predict(model, LongTailDataModule(predict_root=root))


def test_an_untrained_model_can_be_validated_first():
    data = LongTailDataModule(layouts.folders("pets"), val_fraction=0.3)
    (scores,) = trainer().validate(SingleLabelClassifier(SmallConvNet([4])), data, verbose=False)
    assert 0 <= scores["val/top1"] <= 1


def test_saving_resuming_and_loading_work_at_a_url(bucket):
    def fit(epochs, folder, **options):
        torch.manual_seed(0)
        model = SingleLabelClassifier(Features(0.3), perturbation=LPL())
        keep = ModelCheckpoint(folder, "{epoch}", save_last=True)
        trainer(max_epochs=epochs, callbacks=[keep], enable_checkpointing=True).fit(model, loader(), **options)
        return model

    fit(1, f"{bucket}/run")
    resumed = fit(2, f"{bucket}/run", ckpt_path=f"{bucket}/run/last.ckpt")
    assert_same_state(resumed, fit(2, f"{bucket}/whole"), 0)
    with fsspec.open(f"{bucket}/run/last.ckpt") as file:
        content = file.read()
    for source in (f"{bucket}/run/last.ckpt", io.BytesIO(content)):
        assert_same_state(SingleLabelClassifier.load_from_checkpoint(source), resumed, 0)
    assert not list(Path().iterdir())

    weight = resumed.head.last.weight.detach().numpy().tobytes()
    with fsspec.open(f"{bucket}/bad.ckpt", "wb") as file:
        file.write(content.replace(weight, bytes(len(weight))))
    for name, message in (("bad.ckpt", "is corrupt"), ("none.ckpt", "is not a file"), ("run", "is not a file")):
        with pytest.raises(LPLError, match=f"{bucket}/{name} {message}"):
            SingleLabelClassifier.load_from_checkpoint(f"{bucket}/{name}")


def test_a_checkpoint_from_before_the_first_step_can_be_resumed():
    def model():
        torch.manual_seed(0)
        return SingleLabelClassifier(Features(), perturbation=METHODS["la_isda_lpl"][0](), scheduler=Cosine())

    saved(model(), max_epochs=0)
    trainer().fit(resumed := model(), loader(), ckpt_path="model.ckpt")
    trainer().fit(whole := model(), loader())
    assert_same_state(resumed, whole, 0)


def test_a_loss_that_is_not_finite_stops_the_run_before_a_save():
    inputs, target = vectors().tensors
    inputs[20] = torch.nan
    every_step = ModelCheckpoint("steps", "{step}", every_n_train_steps=1, save_top_k=-1)
    run = trainer(callbacks=[every_step], enable_checkpointing=True)
    with pytest.raises(LPLError, match="loss became nan"):
        run.fit(SingleLabelClassifier(Features()), DataLoader(TensorDataset(inputs, target), 8))
    assert sorted(path.name for path in Path("steps").iterdir()) == ["step=1.ckpt", "step=2.ckpt"]


@pytest.mark.parametrize("other", ["Hare", "Red hare"])
def test_stored_names_with_a_no_break_space_still_match_their_data(other):
    """Earlier releases kept the space as it was typed, which also sorts it after a plain one."""
    stored, counts = [other, "Red\u00a0fox"], {"Red\u00a0fox": 3, other: 2}
    root = layouts.folders("data", {"train": counts, "test": {"Red\u00a0fox": 2}})
    model = SingleLabelClassifier(SmallConvNet([4]))
    run = saved(model, LongTailDataModule(root), max_epochs=1)
    model.data_info = replace(model.data_info, class_names=stored)
    model.head.last.bias.data[stored.index("Red\u00a0fox")] = 1000
    run.save_checkpoint("model.ckpt")
    loaded = SingleLabelClassifier.load_from_checkpoint("model.ckpt")
    assert trainer().test(loaded, LongTailDataModule(root), verbose=False)[0]["test/top1"] == 1
    trainer(max_epochs=1).fit(loaded, LongTailDataModule(root))
    assert loaded.data_info.class_counts == [counts[name] for name in stored]
