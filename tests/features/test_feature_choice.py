"""The middle block and the tiles, from the backbone through the cache to a stored and an exported model."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import torch.nn.functional as F

import lpl_lightning
from lpl_lightning.estimators import ImageEmbedder
from lpl_lightning.features import embedding
from lpl_lightning.metrics import Scores
from lpl_lightning.networks import TransformersBackbone
from lpl_lightning.tuning import race
from lpl_lightning.tuning.race import choose_features
from tests.support import photos, scientific
from tests.support.commands import read
from tests.support.hub_models import TRANSFORMER, save_model


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setitem(TRANSFORMER, "num_hidden_layers", 4)
    return save_model("model")


def test_the_middle_block_is_the_third_of_four_and_follows_the_last(model):
    network, images = TransformersBackbone("model").eval(), torch.randn(2, 3, 16, 16)
    last = network(images)
    network.use_features(middle_block=True)
    tokens = model.embeddings(images)
    for block in model.encoder.layer[:3]:
        tokens = block(tokens)
    tokens = F.layer_norm(tokens, [16])
    torch.testing.assert_close(network(images), torch.cat([last, tokens[:, 0], tokens[:, 1:].mean(1)], 1))
    assert network.num_features == 64


@pytest.mark.parametrize(("helps", "expected"), [(False, 32), (True, 64)])
def test_the_middle_block_is_joined_only_where_it_raises_the_score(model, helps, expected):
    def judge(features):
        return Scores([0, int(helps and features.shape[1] == 64)], [0, 1])

    network, features = TransformersBackbone("model"), torch.randn(2, 1, 64)
    assert choose_features(features, network, ["all"], judge).of(features, network).shape[1] == expected


def test_a_run_with_the_middle_block_loads_exports_and_shares_its_cache(model, lpl, monkeypatch):
    monkeypatch.setattr(race, "choose_features", lambda *args: choose_features(*args)._replace(middle_block=True))
    lpl(*photos.fit(root=photos.folders()))
    trained = lpl_lightning.load("run")
    features = trained.embed("d/test")
    assert features.shape == (9, 64)
    lpl("test", "--ckpt_path=run/checkpoints/last.ckpt", "--config=run/config.yaml")
    assert read("run/metrics.json")["test/top1"] == 1
    lpl("export", "--ckpt_path=run/checkpoints/last.ckpt", "--output=model.pt2")

    embedder = ImageEmbedder("model", precision="float32")
    np.testing.assert_array_equal(embedder.transform("d/test"), features[:, :32])
    assert embedder._embedder().passes == 0


def test_a_class_that_shows_in_one_of_five_channels_is_found_there(model, lpl):
    random = np.random.default_rng(0)

    def write(path, values):
        planes = [scientific.shape(random.choice(["bar", "ring"]), random.integers(999)) for _ in range(5)]
        planes[3] = values
        tifffile.imwrite(path, (4000 * np.stack(planes)).astype(np.uint16), imagej=True, metadata={"axes": "CYX"})

    scientific.folders(write, root="d/train", count=12)
    scientific.folders(write, root="d/test", count=5)
    lpl(*photos.fit())
    trained = lpl_lightning.load("run")
    assert 3 in trained.module.network.tiles
    assert read("run/metrics.json")["test/top1"] == 1
    assert trained.predict("d/test")["class_1"].tolist() == ["bar"] * 5 + ["ring"] * 5
    assert "(100.0%)" in lpl("export", "--ckpt_path=run/checkpoints/last.ckpt", "--output=model.pt2")


def test_a_loaded_model_hashes_its_weights_once_until_they_change(model, lpl, monkeypatch):
    lpl(*photos.fit(root=photos.folders()), "--config=method/la")
    trained, hashed, key = lpl_lightning.load("run"), [], embedding.pipeline_key
    monkeypatch.setattr(embedding, "pipeline_key", lambda *args: hashed.append(1) or key(*args))
    first, *_ = [trained.embed(path) for path in sorted(Path("d/test/cat").iterdir())]
    assert len(hashed) == 1
    with torch.no_grad():
        trained.module.network.layers.layernorm.bias += 1
    np.testing.assert_allclose(trained.embed("d/test/cat/0.png")[:, :32], first[:, :32] + 1, atol=1e-5)
