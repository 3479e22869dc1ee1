import errno
import os
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import TensorDataset

from lpl_lightning import LPLError
from lpl_lightning.data import ScaledPhotos, open_image
from lpl_lightning.data.datasets import catalog_of
from lpl_lightning.features import embedding
from lpl_lightning.features.cache import pipeline_key
from lpl_lightning.features.embedding import Embedder
from lpl_lightning.networks import Backbone, JoinedBackbones, SmallConvNet
from lpl_lightning.readers import read_data


def paint(path, seed):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.random.RandomState(seed).randint(256, size=(9, 9, 3), dtype=np.uint8)).save(path)


@pytest.fixture
def network(monkeypatch):
    monkeypatch.setattr(embedding, "_IMAGES_PER_FILE", 4)
    for number in range(22):
        paint(f"d/{number % 2}/{number}.bmp", number)
    return SmallConvNet([6]).eval()


def embedder(network, transform=None, dtype=torch.float32):
    return Embedder(network, transform or ScaledPhotos(8), Path("features"), device=torch.device("cpu"), dtype=dtype)


def passes(network, transform=None, dtype=torch.float32):
    """Embed the folder as a new run would, check the features against a plain loop, and count the passes."""
    embed = embedder(network, transform, dtype)
    split = read_data("d").splits["train"]
    features = embed(split, "train")
    inputs = torch.stack([embed.transform(open_image(split.name(image))) for image in range(len(split))])
    tolerance = 1e-5 if dtype == torch.float32 else 0.03
    torch.testing.assert_close(features, network(inputs), atol=tolerance, rtol=0)
    return embed.passes


def test_only_new_and_changed_images_cost_a_pass(network):
    assert passes(network) == 22
    assert passes(network) == 0
    before = os.stat("d/0/0.bmp")
    paint("d/0/0.bmp", 100)
    os.utime("d/0/0.bmp", ns=(before.st_atime_ns, before.st_mtime_ns))  # the same size and time
    paint("d/1/new.bmp", 101)
    paint("d/1/copy.bmp", 101)
    os.rename("d/0/2.bmp", "d/1/moved.bmp")
    assert passes(network) == 2


def test_other_weights_transform_or_precision_never_get_a_stale_feature(network):
    class Mirrored(ScaledPhotos):
        def resize(self, image):
            return super().resize(image).transpose(Image.Transpose.FLIP_LEFT_RIGHT)

    passes(network)
    assert passes(network, ScaledPhotos(8, flip=False, min_side=0.5)) == 0  # augmentation plays no part
    for transform in (ScaledPhotos(10), ScaledPhotos(8, mean=(0, 0, 0)), Mirrored(8)):
        assert passes(network, transform) == 22
    assert passes(network, dtype=torch.bfloat16) == 22
    network.layers[1].running_mean += 0.1
    assert passes(network) == 22


def test_it_continues_after_an_interruption(network, monkeypatch):
    compute = Embedder._compute

    def dying(self, *args):
        if self.passes >= 8:
            raise KeyboardInterrupt
        return compute(self, *args)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Embedder, "_compute", dying)
        passes(network)
    assert passes(network) == 14


def test_an_image_edited_while_embedding_is_not_stored_under_its_old_key(network, monkeypatch):
    embed = embedder(network)
    load = embed._load
    monkeypatch.setattr(embed, "_load", lambda split, image: (image or paint("d/0/0.bmp", 99), load(split, image))[1])
    embed(read_data("d").splits["train"], "train")
    paint("d/0/0.bmp", 0)
    assert passes(network) == 1


def test_two_runs_at_once_share_the_work(network):
    counts = []
    runs = [threading.Thread(target=lambda: counts.append(passes(network))) for _ in range(2)]
    for run in runs:
        run.start()
    for run in runs:
        run.join()
    assert len(counts) == 2
    assert sum(counts) == 22


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped"])
def test_a_damaged_file_is_made_anew(network, damage):
    passes(network)
    file = max(Path("features").rglob("*.npz"), key=lambda path: path.stat().st_size)
    content = bytearray(file.read_bytes())
    with np.load(file) as archive:
        content[content.index(archive["features"].tobytes()) + 5] ^= 1
    file.write_bytes({"empty": b"", "cut": content[:300], "flipped": content}[damage])
    with pytest.warns(UserWarning, match="files in .* were damaged"):
        assert passes(network) == 4
    assert passes(network) == 0


@pytest.mark.parametrize(("function", "code"), [("fsync", errno.ENOSPC), ("mkdir", errno.EROFS)])
def test_a_full_or_read_only_disk_is_named(network, monkeypatch, function, code):
    def refuse(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch, pytest.raises(LPLError, match=f"{os.strerror(code)}.*\n.*tuning.cache"):
        patch.setattr(os, function, refuse)
        passes(network)
    assert passes(network) == 22


def test_a_dataset_of_tensors_is_cached_by_content():
    network = torch.nn.Linear(3, 2)
    inputs = torch.randn(6, 3)
    split = catalog_of({"train": TensorDataset(inputs, torch.arange(6) % 2)}).splits["train"]
    embed = Embedder(network, None, Path("features"), device=torch.device("cpu"), dtype=torch.float32)
    embed(split, "train")
    inputs[0] += 1
    torch.testing.assert_close(embed(split, "train"), network(inputs))
    assert embed.passes == 7


class Power(Backbone):
    """Has no parameters, and an argument whose name says nothing about most backbones' features."""

    def __init__(self, name):
        super().__init__()
        self.name = name

    def forward(self, images):
        return images.flatten(1)[:, :3] ** {"square": 2, "cube": 3}[self.name]


def test_networks_without_parameters_do_not_share_features(network):
    assert [passes(Power(name)) for name in ("square", "cube", "square")] == [22, 22, 0]
    keys = [pipeline_key(Power(name), None, torch.float32) for name in ("square", "cube", "square")]
    assert keys[0] == keys[2] != keys[1]


@pytest.mark.parametrize("given", [{}, {"mean": (0.1, 0.2, 0.3), "std": (0.5, 0.6, 0.7)}])
def test_joined_backbones_share_their_members_features(network, given):
    other = SmallConvNet([4]).eval()
    other.input_mean, other.input_std = (0.5, 0.5, 0.5), (0.5, 0.25, 0.5)
    joined = JoinedBackbones([network, other])
    assert passes(other, ScaledPhotos(8).suited_to(other)) == 22
    assert passes(joined, ScaledPhotos(8, **given).suited_to(joined)) == (44 if given else 22)
    assert passes(network, ScaledPhotos(8, **given)) == 0


def test_the_time_for_an_image_is_known_when_all_are_cached(network):
    passes(network)
    assert embedder(JoinedBackbones([network, network])).seconds_per_image(read_data("d").splits["train"]) > 0
