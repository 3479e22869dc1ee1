import copy

import pytest
import torch
import torch.nn.functional as F

from lpl_lightning.networks import Adapters, CifarResNet, SmallConvNet, TimmBackbone
from lpl_lightning.networks.frozen import AttentionByImage, FrozenNetwork

NETWORKS = {
    "vit": (lambda: TimmBackbone("test_vit"), 160),
    "convnext": (lambda: TimmBackbone("test_convnext"), 32),
    "resnet": (lambda: CifarResNet(8), 16),
    "small": (lambda: SmallConvNet([4, 8]), 16),
}


@pytest.mark.parametrize("name", ["vit", "resnet"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.bfloat16, 5e-2)])
def test_the_frozen_copy_gives_the_features_of_eval_mode_and_leaves_the_network_alone(name, dtype, tolerance):
    make, size = NETWORKS[name]
    network = make()
    before = copy.deepcopy(network.state_dict())
    images = torch.randn(5, 3, size, size)
    features = FrozenNetwork(network, torch.device("cpu"), dtype)(images)
    assert network.training
    assert all(torch.equal(value, before[key]) for key, value in network.state_dict().items())
    expected = network.eval()(images)
    assert (features - expected).norm() < tolerance * expected.norm()


@pytest.mark.parametrize("options", [{}, {"scale": 0.1}, {"is_causal": True}])
def test_attention_by_image_equals_float64_attention(options):
    query, key, value = torch.randn(3, 2, 2, 130, 8).bfloat16()
    with AttentionByImage():
        attended = F.scaled_dot_product_attention(query, key, value, **options)
    expected = F.scaled_dot_product_attention(query.double(), key.double(), value.double(), **options)
    torch.testing.assert_close(attended.double(), expected, atol=0.03, rtol=0)


@pytest.mark.parametrize("name", NETWORKS)
def test_adapters_start_as_nothing_learn_and_can_be_detached(name):
    make, size = NETWORKS[name]
    network = make().eval().requires_grad_(False)
    images = torch.randn(2, 3, size, size)
    plain = network(images)
    keys = list(network.state_dict())
    adapters = Adapters(width=8)
    adapters.attach(network)
    assert torch.equal(network(images), plain)
    assert list(network.state_dict()) == keys

    (network(images) * torch.randn_like(plain)).sum().backward()
    assert all(branch.up.weight.grad.any() for branch in adapters.branches)
    torch.optim.Adam(adapters.parameters(), lr=0.1).step()
    adapted = network(images)
    assert not torch.equal(adapted, plain)
    with adapters.detached():
        assert torch.equal(network(images), plain)
    assert torch.equal(network(images), adapted)


def test_a_copy_uses_its_own_adapters():
    network = SmallConvNet([4, 8, 8]).eval()
    adapters = Adapters(depth_fraction=0.5)
    adapters.attach(network)
    twin, twin_adapters = copy.deepcopy((network, adapters))
    (branch,) = twin_adapters.branches
    torch.nn.init.normal_(branch.up.weight)
    images = torch.randn(2, 3, 16, 16)
    assert not torch.equal(twin(images), network(images))
    with twin_adapters.detached():
        assert torch.equal(twin(images), network(images))
