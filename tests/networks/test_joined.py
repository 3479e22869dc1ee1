from pathlib import Path

import pytest
import torch
import yaml

from lpl_lightning import LPLError, SingleLabelClassifier
from lpl_lightning.networks import JoinedBackbones, TransformersBackbone
from tests.support import photos
from tests.support.commands import read
from tests.support.hub_models import save_model


@pytest.fixture(autouse=True)
def models():
    save_model("model")
    save_model("other", "resnet", mean=(0.5, 0.5, 0.5), std=(0.5, 0.5, 0.5))


def normalised(pixels, network):
    return (pixels - torch.tensor(network.input_mean)[:, None, None]) / torch.tensor(network.input_std)[:, None, None]


def test_each_member_gets_its_own_input_and_weighs_the_same():
    members = [TransformersBackbone("model"), TransformersBackbone("other")]
    joined = JoinedBackbones(members).eval()
    pixels = torch.rand(3, 3, 16, 16)
    parts = joined(normalised(pixels, joined)).split([32, 16], dim=1)
    for member, part in zip(members, parts, strict=True):
        alone = member(normalised(pixels, member))
        torch.testing.assert_close(part, 24**0.5 * alone / alone.norm(dim=1, keepdim=True), atol=1e-4, rtol=0)


def test_members_of_different_sizes_are_refused():
    save_model("larger", size=32)
    with pytest.raises(LPLError, match="same input size.*16, 32"):
        JoinedBackbones([TransformersBackbone("model"), TransformersBackbone("larger")])


def test_a_pair_makes_an_ordinary_checkpoint(lpl):
    members = [{"class_path": "TransformersBackbone", "init_args": {"name": name}} for name in ("model", "other")]
    network = {"class_path": "JoinedBackbones", "init_args": {"members": members}}
    Path("pair.yaml").write_text(yaml.safe_dump({"model": {"network": network}}))
    arguments = [each for each in photos.fit(root=photos.folders()) if "network.name" not in each]
    lpl(*arguments, "--config=pair.yaml")
    assert read("run/metrics.json")["test/top1"] == 1

    images = torch.randn(2, 3, 16, 16)
    expected = JoinedBackbones([TransformersBackbone("model"), TransformersBackbone("other")]).eval()(images)
    for name in ("model", "other"):
        Path(name).rename(f"{name}_gone")
    loaded = SingleLabelClassifier.load_from_checkpoint("run/checkpoints/last.ckpt").eval()
    torch.testing.assert_close(loaded.network(images), expected)
