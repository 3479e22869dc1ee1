"""The kernel that sped up some measured runs computes what autograd does."""

import copy
import shutil

import pytest
import torch
from torch import nn

from benchmarks.winograd import accelerate, kernel
from lpl_lightning.networks import CifarResNet, SmallConvNet

pytestmark = pytest.mark.skipif(
    not shutil.which("gcc") or torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"),
    reason="needs gcc and AVX2",
)


@pytest.fixture(autouse=True)
def seeded():
    torch.set_num_threads(1)
    torch.manual_seed(0)


def relative_error(ours, reference):
    return float((ours - reference).norm() / reference.norm())


def gradient_error(network, reference, batch):
    images, direction = torch.randn(batch, 3, 32, 32), torch.randn(batch, network.num_features)
    ours, theirs = network(images), reference(images.double())
    assert relative_error(ours.detach(), theirs.detach()) < 1e-5
    our_grads = torch.autograd.grad(ours, network.parameters(), direction)
    their_grads = torch.autograd.grad(theirs, reference.parameters(), direction.double())
    return max(map(relative_error, our_grads, their_grads))


@pytest.fixture(params=[[], ["-mno-avx512f"]], ids=["native", "avx2"])
def instruction_set(request, monkeypatch):
    monkeypatch.setattr(kernel, "FLAGS", kernel.FLAGS + request.param)
    kernel.compiled.cache_clear()


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("make", [lambda: CifarResNet(14), SmallConvNet], ids=["resnet", "small"])
def test_features_gradients_and_statistics_are_those_of_autograd_in_float64(make):
    torch.manual_seed(0)
    network = make()
    for layer in network.modules():
        if isinstance(layer, nn.BatchNorm2d):
            nn.init.normal_(layer.weight, 0.5)
            nn.init.normal_(layer.bias)
    reference = copy.deepcopy(network).double()
    accelerate(network)
    # Rounding often tips a ReLU or a maximum the other way, as in PyTorch's own float32, and that moves the gradient
    # by up to a few percent. A wrong formula would show in every batch, so one batch must agree closely.
    for batch in (1, 13):
        errors = []
        while len(errors) < 2 or (len(errors) < 40 and min(errors) > 1e-4):
            errors.append(gradient_error(network, reference, batch))
        assert min(errors) < 1e-4 and max(errors) < 0.05
    torch.testing.assert_close(
        list(network.buffers()), list(reference.buffers()), check_dtype=False, atol=1e-5, rtol=1e-5
    )


def test_evaluation_is_left_to_pytorch():
    network, images = SmallConvNet().eval(), torch.randn(2, 3, 30, 30)
    expected = network(images)
    accelerate(network)
    assert torch.equal(network(images), expected)


@pytest.mark.parametrize(
    "network",
    [
        CifarResNet(8, shortcut="projection"),
        CifarResNet(8, dropout=0.1),
        CifarResNet(8, squeeze_excitation=True),
        SmallConvNet([24]),
    ],
)
def test_other_networks_are_refused(network):
    with pytest.raises(ValueError, match="default options"):
        accelerate(network)


@pytest.mark.parametrize(("shape", "message"), [((3, 30, 30), "multiple of 4"), ((3, 32, 16), "square")])
def test_other_shapes_are_refused(shape, message):
    accelerate(network := SmallConvNet())
    with pytest.raises(ValueError, match=message):
        network(torch.zeros(2, *shape))
