import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from lpl_lightning import LPLError
from lpl_lightning.estimators import ImageEmbedder
from lpl_lightning.networks.frozen import FrozenNetwork
from tests.support import photos, scientific
from tests.support.hub_models import save_model


@pytest.fixture
def paths():
    return sorted(Path(photos.folders()).glob("train/*/*.png"), reverse=True)


def test_every_kind_of_input_gives_the_features_of_transformers_itself(paths):
    model = save_model("model", mean=(0, 0, 0), std=(1, 1, 1))
    pixels = np.stack([np.asarray(Image.open(path)) for path in paths])
    tokens = model(torch.tensor(pixels).permute(0, 3, 1, 2) / 255).last_hidden_state.detach()
    expected = torch.cat([tokens[:, 0], tokens[:, 1:].mean(1)], dim=1).numpy()
    embedder = ImageEmbedder("model", precision="float32")
    table = pd.DataFrame({"image": list(map(str, paths))})
    for images in (paths, table, table["image"], pixels, list(map(Image.fromarray, pixels))):
        np.testing.assert_allclose(embedder.transform(images), expected, atol=1e-5)


def test_it_finds_the_features_that_the_command_has_cached(lpl, paths, monkeypatch):
    lpl(*photos.fit(), "--trainer.precision=auto")
    monkeypatch.delattr(FrozenNetwork, "__call__")
    assert ImageEmbedder("model").fit_transform(paths).shape == (21, 32)


def test_it_clones_pickles_and_works_in_a_pipeline(paths):
    save_model("model")
    labels = [path.parent.name for path in paths]
    pipeline = make_pipeline(ImageEmbedder("model", precision="int8"), LogisticRegression(C=100))
    assert cross_val_score(pipeline, paths, labels, cv=2).tolist() == [1, 1]
    fitted = clone(pipeline).set_output(transform="pandas").fit(paths, labels)
    assert pickle.loads(pickle.dumps(fitted)).predict(paths).tolist() == labels
    save_model("other", "resnet")
    assert fitted[0].set_params(name="other").transform(paths).shape == (21, 16)


def test_bad_input_is_named(paths):
    save_model("model")
    with pytest.raises(LPLError, match="precision must be one of"):
        ImageEmbedder("model", precision="int4").fit(paths)
    with pytest.raises(LPLError, match="gone.png"):
        ImageEmbedder("model").transform([*paths, "gone.png"])
    with pytest.raises(LPLError, match="row 2"):
        ImageEmbedder("model").transform(pd.DataFrame({"image": [str(paths[0]), None, str(paths[1])]}))


def test_deep_images_keep_the_scale_of_those_that_it_was_fitted_on():
    save_model("model")
    ramp = np.arange(256, dtype=np.uint16).reshape(16, 16)
    Image.fromarray(4 * ramp).save("dim.png")
    Image.fromarray(16 * ramp).save("bright.png")
    embedder = ImageEmbedder("model", precision="float32")
    together = embedder.fit_transform(["dim.png", "bright.png"])
    np.testing.assert_allclose(embedder.transform([4 * ramp]), together[:1], atol=1e-5)
    assert not np.allclose(embedder.fit_transform(["dim.png"]), together[:1], atol=1e-3)


def test_deep_images_get_one_range_from_files_and_from_arrays():
    save_model("model")
    files = scientific.folders(scientific.twelve_bits)
    arrays = np.stack([np.asarray(Image.open(file)) for file in files])
    from_files, from_arrays = (ImageEmbedder("model", precision="float32").fit_transform(X) for X in (files, arrays))
    np.testing.assert_allclose(from_arrays, from_files, atol=1e-5)
