import pytest
import torch
from torchvision import models

from lpl_lightning import LPLError
from lpl_lightning.networks import (
    CifarResNet,
    CosineHead,
    LinearHead,
    NeckHead,
    TimmBackbone,
    TorchvisionBackbone,
    WideResNet,
)


@pytest.mark.parametrize(
    ("backbone", "head", "counts"),
    [
        (lambda: CifarResNet(32), LinearHead, {10: 464_154, 100: 470_004}),
        (lambda: CifarResNet(32), CosineHead, {10: 464_144, 100: 469_904}),
        (lambda: CifarResNet(110), LinearHead, {10: 1_727_962, 100: 1_733_812}),
        (lambda: CifarResNet(32, shortcut="projection"), LinearHead, {10: 466_906, 100: 472_756}),
        (lambda: CifarResNet(110, shortcut="projection"), LinearHead, {10: 1_730_714, 100: 1_736_564}),
        (lambda: CifarResNet(110, shortcut="projection", squeeze_excitation=True), LinearHead, {10: 1_742_810}),
        (lambda: WideResNet(16, 8), LinearHead, {10: 10_961_370, 100: 11_007_540}),
        (lambda: WideResNet(28, 10), LinearHead, {10: 36_479_194, 100: 36_536_884}),
        (TorchvisionBackbone, NeckHead, {20: 24_038_228, 80: 24_053_648}),
        (TorchvisionBackbone, LinearHead, {5089: 33_935_393, 8142: 40_190_990}),
    ],
)
def test_parameter_counts_are_the_published_ones(backbone, head, counts):
    with torch.device("meta"):
        network = backbone()
        for classes, count in counts.items():
            (top := head()).build(network.num_features, classes)
            assert sum(p.numel() for p in (*network.parameters(), *top.parameters())) == count


@pytest.mark.parametrize(
    "name", ["alexnet", "convnext_tiny", "densenet121", "googlenet", "mobilenet_v3_small", "squeezenet1_1", "vit_b_32"]
)
def test_any_torchvision_classifier_gives_features(name):
    with torch.device("meta"):
        network = TorchvisionBackbone(name).eval()
        assert network(torch.zeros(2, 3, 224, 224)).shape == (2, network.num_features)


def test_timm_gives_features():
    pytest.importorskip("timm")
    network = TimmBackbone("mobilenetv3_small_050").eval()
    assert network(torch.zeros(2, 3, 32, 32)).shape == (2, network.num_features)


def test_cosine_head_gives_cosines():
    (head := CosineHead(scale=3)).build(5, 2)
    features = torch.randn(4, 5)
    torch.testing.assert_close(head(features)[0], 3 * torch.cosine_similarity(features[:, None], head.last.weight, 2))


def test_weights_from_a_file_and_frozen_parts():
    reference = models.resnet18()
    torch.save(reference.state_dict(), "weights.pth")
    network = TorchvisionBackbone("resnet18", weights="weights.pth", frozen_stages=["conv1", "layer1"], frozen_bn=True)
    images = torch.randn(2, 3, 32, 32)
    torch.testing.assert_close(reference.fc(network.train()(images)), reference.eval()(images), atol=1e-4, rtol=1e-4)
    frozen = {name.split(".")[1] for name, parameter in network.named_parameters() if not parameter.requires_grad}
    assert frozen == {"conv1", "layer1"}
    with pytest.raises(LPLError, match="another network"):
        TorchvisionBackbone("resnet34", weights="weights.pth")


def test_weights_by_name_and_the_way_on_without_them(tmp_path, monkeypatch):
    reference, published = models.shufflenet_v2_x0_5(), models.ShuffleNet_V2_X0_5_Weights.DEFAULT.value
    monkeypatch.setattr(published, "url", (tmp_path / "served.pth").as_uri())
    with pytest.raises(LPLError, match="--model.network.weights null"):
        TorchvisionBackbone("shufflenet_v2_x0_5", weights="DEFAULT")
    torch.save(reference.state_dict(), "served.pth")
    network = TorchvisionBackbone("shufflenet_v2_x0_5", weights="DEFAULT")
    assert torch.equal(network.layers.conv1[0].weight, reference.conv1[0].weight)


def test_wrong_names_get_suggestions():
    with pytest.raises(LPLError, match="resnet50"):
        TorchvisionBackbone("resnet5O")
    with pytest.raises(LPLError, match="layer4"):
        TorchvisionBackbone("resnet18", frozen_stages=["stem"])
