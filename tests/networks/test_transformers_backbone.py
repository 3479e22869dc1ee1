import shutil

import pytest
import torch
from PIL import Image
from safetensors.torch import load_file, save_file

from lpl_lightning import LPLError
from lpl_lightning.data import ScaledPhotos, SmallImages
from lpl_lightning.data.transforms import default_transform
from lpl_lightning.networks import SmallConvNet, TimmBackbone, TorchvisionBackbone, TransformersBackbone
from lpl_lightning.networks.pretrained import loading_weights
from lpl_lightning.utilities.parts import describe, rebuild
from tests.support.hub_models import save_model


def joined(hidden, first_patch=1):
    return torch.cat([hidden[:, 0], hidden[:, first_patch:].mean(1)], 1)


def clip_features(model, images):
    hidden = model.vision_model(images).last_hidden_state
    return torch.cat([model.vision_model.post_layernorm(hidden[:, 0]), hidden[:, 1:].mean(1)], 1)


EXPECTED = {
    "dinov2": lambda model, images: joined(model(images).last_hidden_state),
    "registers": lambda model, images: joined(model(images).last_hidden_state, 5),
    "vit": lambda model, images: joined(model.vit(images).last_hidden_state),
    "clip": clip_features,
    "resnet": lambda model, images: model.resnet(images).last_hidden_state.mean((2, 3)),
}


@pytest.mark.parametrize("kind", EXPECTED)
def test_features_are_those_of_the_saved_model(kind):
    model = save_model("m", kind)
    network = TransformersBackbone("m").eval()
    images = torch.randn(3, 3, 16, 16)
    torch.testing.assert_close(network(images), EXPECTED[kind](model, images), atol=1e-5, rtol=1e-4)
    assert network(images[:0]).shape == (0, network.num_features)
    assert network(torch.randn(1, 3, 32, 32)).shape == (1, network.num_features)
    assert (network.input_size, network.input_mean, network.input_std) == (16, (0.5, 0.4, 0.3), (0.2, 0.3, 0.4))
    assert network.needs_input_size == (kind != "resnet")


def test_its_description_rebuilds_it_without_the_folder():
    save_model("m")
    network = TransformersBackbone("m").eval()
    shutil.rmtree("m")
    with loading_weights("never"):
        twin = rebuild(describe(network)).eval()
    twin.load_state_dict(network.state_dict())
    images = torch.randn(2, 3, 16, 16)
    assert torch.equal(twin(images), network(images))
    assert twin.input_mean == (0.5, 0.4, 0.3)


def test_a_stored_blueprint_cannot_name_code_to_fetch():
    save_model("m")
    description = describe(TransformersBackbone("m"))
    description["init_args"]["blueprint"]["config"] |= {"attn_implementation": "a/b", "_attn_implementation": "a/b"}
    assert rebuild(description).layers.config._attn_implementation == "sdpa"


def test_missing_weights_are_not_left_random():
    save_model("m")
    weights = load_file("m/model.safetensors")
    del weights["layernorm.weight"]
    save_file(weights, "m/model.safetensors", {"format": "pt"})
    with pytest.raises(LPLError, match="layernorm.weight"):
        TransformersBackbone("m")


def test_a_folder_without_a_model_is_named(tmp_path):
    with pytest.raises(LPLError, match="Could not get the model .*\n.*--model.network.name FOLDER"):
        TransformersBackbone(tmp_path)


def test_a_safetensors_file_gives_the_weights():
    trained = TimmBackbone("test_resnet")
    save_file(trained.layers.state_dict(), "w.safetensors")
    loaded = TimmBackbone("test_resnet", weights="w.safetensors")
    assert all(torch.equal(value, loaded.state_dict()[key]) for key, value in trained.state_dict().items())


def test_a_timm_tag_loads_those_weights(monkeypatch):
    import timm

    asked = []
    create = timm.create_model

    def fake(name, pretrained=False, **options):
        asked.extend([name] * pretrained)
        return create(name, **options)

    monkeypatch.setattr(timm, "create_model", fake)
    TimmBackbone("test_resnet")
    TimmBackbone("test_resnet.r160_in1k")
    assert asked == ["test_resnet.r160_in1k"]
    with pytest.raises(LPLError, match="It has test_resnet.r160_in1k"):
        TimmBackbone("test_resnet.wrong")


@pytest.mark.parametrize("side", [20, 300])
@pytest.mark.parametrize("multilabel", [False, True])
def test_the_default_transform_follows_a_network_of_fixed_size(side, multilabel):
    network = TimmBackbone("test_vit").eval()
    image = Image.new("RGB", (side, side), (255, 255, 255))
    inputs = default_transform([image], multilabel=multilabel, network=network)(image)
    assert torch.equal(inputs, torch.ones(3, 160, 160))  # its mean and std are 0.5
    assert network(inputs[None]).shape == (1, network.num_features)


def test_convolutional_networks_keep_small_images_small_unless_the_transform_scales():
    network = TorchvisionBackbone("squeezenet1_1")
    kept = default_transform([Image.new("RGB", (32, 32))], multilabel=False, network=network)
    assert describe(kept) == describe(SmallImages(32))
    assert default_transform([Image.new("RGB", (99, 99))], multilabel=False, network=SmallConvNet()).size == 224
    assert ScaledPhotos().suited_to(network).size == 224
    given = ScaledPhotos(64, mean=(0, 0, 0)).suited_to(TimmBackbone("test_vit"))
    assert (given.size, given.mean, given.std) == (64, (0, 0, 0), (0.5, 0.5, 0.5))
