"""A frozen network from Python, with the usual modules, DataModules and Trainer."""

from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

from lpl_lightning import LongTailDataModule, LPLError, SingleLabelClassifier
from lpl_lightning.networks import Adapters, SmallConvNet
from lpl_lightning.tuning import HeadTuning
from tests.support import photos
from tests.support.training import trainer, vectors

QUICK = {"folds": 2, "steps": 3}


def test_no_epoch_runs_and_the_network_stays_as_it_was():
    model = SingleLabelClassifier(SmallConvNet([4]), tuning=HeadTuning(**QUICK))
    before = {key: value.clone() for key, value in model.network.state_dict().items()}
    run = trainer(max_epochs=50)
    data = LongTailDataModule(photos.folders())
    run.fit(model, data)
    assert (run.global_step, run.max_epochs) == (0, 50)
    torch.testing.assert_close(model.network.state_dict(), before, rtol=0, atol=0)

    from_features = torch.cat(run.predict(model, data))
    images = data.on_after_batch_transfer(next(iter(data.test_dataloader())), 0)[0]
    torch.testing.assert_close(from_features, model.probabilities(model.eval()(images)), atol=1e-4, rtol=0)


def test_the_trainer_goes_on_to_train_another_model():
    run = trainer(max_epochs=1)
    data = LongTailDataModule(photos.folders(), batch_size=7)
    run.fit(SingleLabelClassifier(SmallConvNet([4]), tuning=HeadTuning(**QUICK)), data)
    run.fit(SingleLabelClassifier(SmallConvNet([4])), data)
    assert run.global_step > 0


def test_a_method_that_cannot_train_is_refused_before_the_embedding():
    class Broken(torch.nn.Module):
        def forward(self, logits, target):
            return logits.sum() * torch.nan

    model = SingleLabelClassifier(SmallConvNet([4]), loss=Broken(), tuning=HeadTuning(**QUICK, cache="cache"))
    run = trainer(max_epochs=5)
    with pytest.raises(LPLError, match="did not stay finite"):
        run.fit(model, LongTailDataModule(photos.folders()))
    assert not Path("cache").exists()
    assert run.max_epochs == 5


def test_adapters_train_with_the_chosen_method_and_frozen_batch_statistics():
    model = SingleLabelClassifier(SmallConvNet([4, 4]), tuning=HeadTuning(**QUICK), adapters=Adapters(width=2))
    before = {key: value.clone() for key, value in model.network.state_dict().items()}
    trainer(max_epochs=1).fit(model, LongTailDataModule(photos.folders(), batch_size=7))
    torch.testing.assert_close(model.network.state_dict(), before, rtol=0, atol=0)
    assert model.adapters.branches[0].up.weight.any()
    assert (model.perturbation is None) == (model.tuning_record["method"] == "CE")
    with pytest.raises(LPLError, match="another model's adapters"):
        SingleLabelClassifier(model.network, tuning=HeadTuning())


def test_plain_loaders_are_told_what_to_do():
    model = SingleLabelClassifier(SmallConvNet([4]), tuning=HeadTuning())
    with pytest.raises(LPLError, match="train_dataset="):
        trainer().fit(model, DataLoader(vectors(), 4))


def test_real_weights_tell_garments_apart():
    import huggingface_hub

    from lpl_lightning.data import FashionExcerpt, ScaledPhotos
    from lpl_lightning.networks import TransformersBackbone

    class FewGarments(FashionExcerpt):
        def load(self):
            catalog = super().load()
            for name, split in catalog.splits.items():
                catalog.splits[name] = split.take(
                    torch.cat([torch.tensor(own[:4]) for own in split.labels.members]).numpy()
                )
            return catalog

    try:
        huggingface_hub.hf_hub_download("facebook/dinov2-small", "config.json", etag_timeout=5)
        huggingface_hub.hf_hub_download("facebook/dinov2-small", "model.safetensors", etag_timeout=5)
    except OSError:
        pytest.skip("The Hugging Face hub cannot be reached.")
    model = SingleLabelClassifier(TransformersBackbone(), tuning=HeadTuning(**QUICK))
    data = LongTailDataModule(source=FewGarments(), transform=ScaledPhotos(84))
    run = trainer()
    run.fit(model, data)
    assert run.test(model, data, verbose=False)[0]["test/top1"] > 0.5  # chance is 0.1
