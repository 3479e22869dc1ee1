"""What the backbones assume of transformers, timm, the hub and torch."""

import io
import json
import shutil
import sys
import tomllib
from pathlib import Path
from unittest.mock import Mock

import huggingface_hub
import numpy as np
import pytest
import timm
import torch
import transformers
from huggingface_hub.errors import GatedRepoError
from packaging.requirements import Requirement
from PIL import Image
from safetensors.torch import load_file, save_file
from torch import nn

from lpl_lightning import LPLError, SingleLabelClassifier
from lpl_lightning.cli import main
from lpl_lightning.data import ScaledPhotos
from lpl_lightning.features.cache import pipeline_key
from lpl_lightning.networks import JoinedBackbones, TimmBackbone, TorchvisionBackbone, TransformersBackbone
from lpl_lightning.networks.base import in_device_layout
from lpl_lightning.networks.pretrained import loading_weights
from lpl_lightning.utilities.parts import describe, rebuild
from tests.support.hub_models import save_model
from tests.support.training import ROOT, trainer

IMAGES = torch.linspace(-2, 2, 2 * 3 * 16 * 16).sin().reshape(2, 3, 16, 16)
FIRST, SECOND = "a" * 40, "b" * 40


def blueprint_of(network):
    return describe(network)["init_args"]["blueprint"]


def checkpoint_of(network):
    model = SingleLabelClassifier(network)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(IMAGES, torch.tensor([0, 1])), batch_size=2)
    run = trainer(max_epochs=1)
    run.fit(model, loader)
    run.save_checkpoint("model.ckpt")
    return model.eval(), torch.load("model.ckpt")


@pytest.fixture
def hub(monkeypatch):
    """Return the folder of a commit of owner/model in an offline cache, whose main branch is the second commit."""
    cache = Path("hub").absolute()
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(cache))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    repository = cache / "models--owner--model"
    (repository / "refs").mkdir(parents=True)
    (repository / "refs" / "main").write_text(SECOND)
    return lambda commit: repository / "snapshots" / commit


def test_greek_letters_are_spelt_out_where_the_encoding_lacks_them(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="cp1252", newline=""))
    main(["--version"])
    print("λ=1 Δε=3 ± Löwe 魚", flush=True)
    assert sys.stdout.buffer.getvalue().decode("cp1252").endswith("lambda=1 Deltaepsilon=3 ± Löwe \\u9b5a\n")


def test_channels_last_is_only_for_devices_where_it_is_proven():
    assert in_device_layout(IMAGES).is_contiguous(memory_format=torch.channels_last)
    assert in_device_layout(IMAGES.to("meta", memory_format=torch.channels_last)).is_contiguous()


def test_no_allowed_torch_has_the_known_hole_in_weights_only():
    dependencies = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    assert "2.9.1" not in next(each.specifier for each in dependencies if each.name == "torch")


@pytest.mark.parametrize("kind", ["dinov2", "vit", "clip"])
def test_the_published_weights_file_is_taken(kind):
    save_model("m", kind)
    from_file = TransformersBackbone("m", weights="m/model.safetensors").eval()
    assert torch.equal(from_file(IMAGES), TransformersBackbone("m").eval()(IMAGES))


def test_a_weights_file_of_another_model_is_refused():
    save_model("m")
    weights = load_file("m/model.safetensors")
    save_file(weights | {"layernorm.weight": torch.ones(3)}, "other.safetensors")
    with pytest.raises(LPLError, match="another network.*layernorm.weight"):
        TransformersBackbone("m", weights="other.safetensors")


@pytest.mark.parametrize("joined", [False, True])
def test_a_checkpoint_loads_after_transformers_has_renamed_its_weights(joined):
    save_model("m")
    members = [TransformersBackbone("m"), TransformersBackbone("m", weights=None)]
    model, checkpoint = checkpoint_of(JoinedBackbones(members) if joined else members[0])
    names = checkpoint["lpl_lightning"]["published_names"]
    assert names and set(names.values()) <= load_file("m/model.safetensors").keys()
    for entries in (names, checkpoint["state_dict"]):  # as a release that had other names would have written them
        for key in list(entries):
            entries[key.replace("q_proj", "earlier_query")] = entries.pop(key)
    torch.save(checkpoint, "earlier.ckpt")
    assert torch.equal(SingleLabelClassifier.load_from_checkpoint("earlier.ckpt").eval()(IMAGES), model(IMAGES))


def test_a_stored_model_keeps_the_features_and_input_that_it_was_trained_with():
    clip = save_model("m", "clip")
    earlier = blueprint_of(TransformersBackbone("m")) | {"mean": [0.1, 0.1, 0.1]}
    del earlier["pooled_token"], earlier["revision"]
    network = TransformersBackbone("m", blueprint=earlier).eval()
    torch.testing.assert_close(network(IMAGES)[:, :16], clip.vision_model(IMAGES).last_hidden_state[:, 0])
    model, _ = checkpoint_of(network)
    for replaced in ({}, {"network": TransformersBackbone("m")}):
        loaded = SingleLabelClassifier.load_from_checkpoint("model.ckpt", **replaced).eval()
        assert torch.equal(loaded(IMAGES), model(IMAGES))
        assert blueprint_of(loaded.network) == earlier and loaded.network.input_mean == (0.1, 0.1, 0.1)


def test_the_commit_is_recorded_and_can_be_pinned(hub):
    save_model(hub(FIRST), "dinov2")
    save_model(hub(SECOND), "resnet")
    latest, pinned = TransformersBackbone("owner/model"), TransformersBackbone(f"owner/model@{FIRST}")
    assert (blueprint_of(latest)["revision"], latest.num_features) == (SECOND, 16)
    assert (blueprint_of(pinned)["revision"], pinned.num_features) == (FIRST, 32)
    again = TransformersBackbone("owner/model", blueprint=blueprint_of(pinned) | {"name": "owner/model"})
    assert torch.equal(again.eval()(IMAGES), pinned.eval()(IMAGES))


def test_the_commit_is_no_part_of_the_cache_key():
    save_model("m")
    network = TransformersBackbone("m")
    earlier = {key: blueprint_of(network)[key] for key in ("name", "config", "size", "mean", "std")}
    twin = TransformersBackbone("m", blueprint=earlier)
    assert pipeline_key(network, None, torch.float32) == pipeline_key(twin, None, torch.float32)


@pytest.mark.parametrize("build", [lambda: TransformersBackbone("a/b"), lambda: TimmBackbone("hf-hub:a/b")])
def test_a_gated_model_asks_to_log_in(build, monkeypatch):
    refusal = GatedRepoError("401", response=Mock(headers={}))
    monkeypatch.setattr(huggingface_hub, "resolve_revision", Mock(side_effect=refusal))
    with pytest.raises(LPLError, match="accept its terms.*hf auth login"):
        build()


@pytest.mark.parametrize("kind", ["dinov2", "registers", "vit", "clip", "resnet"])
def test_every_parameter_gets_a_gradient_as_ddp_requires(kind):
    save_model("m", kind)
    network = TransformersBackbone("m")
    network(IMAGES).sum().backward()
    assert [name for name, parameter in network.named_parameters() if parameter.grad is None] == []


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("EfficientNetImageProcessor", {"image_std": [0.47, 0.45, 0.48]}),
        ("EfficientNetImageProcessor", {"rescale_offset": True, "rescale_factor": 1 / 127.5, "include_top": False}),
        ("MobileViTImageProcessor", {"crop_size": {"height": 32, "width": 32}}),
        ("ViTImageProcessor", {"do_rescale": False}),
    ],
)
def test_the_model_gets_what_its_own_processor_would_give_it(name, options):
    save_model("m", "resnet")
    size = {"shortest_edge": 32} if "crop_size" in options else {"height": 32, "width": 32}
    processor = getattr(transformers, name)(size=size, **options)
    processor.save_pretrained("m")
    network = TransformersBackbone("m").eval()
    seen = []
    network.layers.register_forward_pre_hook(lambda _, args, kwargs: seen.append(kwargs), with_kwargs=True)
    image = Image.fromarray(np.random.RandomState(0).randint(256, size=(32, 32, 3), dtype=np.uint8))
    network(ScaledPhotos().suited_to(network)(image)[None])
    expected = processor(image, return_tensors="pt")["pixel_values"]
    torch.testing.assert_close(seen[0]["pixel_values"], expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("kind", "mean"), [("clip", 0.48145), ("vit", 0.5), ("dinov2", 0.485)])
def test_a_folder_without_a_processor_gets_the_usual_input_of_its_kind_and_a_warning(kind, mean):
    save_model("m", kind)
    Path("m/preprocessor_config.json").unlink()
    with pytest.warns(UserWarning, match="no preprocessor_config.json"):
        network = TransformersBackbone("m")
    assert (network.input_size, network.input_mean[0]) == (16, pytest.approx(mean, abs=1e-4))


def test_a_timm_model_comes_from_the_hub_and_is_rebuilt_without_it(hub):
    arguments = {"img_size": 16, "patch_size": 8, "depth": 1}
    saved = timm.create_model("test_vit", pretrained_cfg_overlay={"input_size": (3, 16, 16)}, **arguments).eval()
    timm.models._hub.save_for_hf(saved, hub(SECOND), model_args=arguments, safe_serialization=True)
    network = TimmBackbone("hf-hub:owner/model").eval()
    torch.testing.assert_close(saved.head(network(IMAGES)), saved(IMAGES))
    assert (network.input_size, blueprint_of(network)["revision"]) == (16, SECOND)

    shutil.rmtree("hub")
    description = describe(network)
    description["init_args"]["blueprint"]["arguments"]["checkpoint_path"] = "a file that must not be opened"
    with loading_weights("never"):
        twin = rebuild(description).eval()
    twin.load_state_dict(network.state_dict())
    assert torch.equal(twin(IMAGES), network(IMAGES))


def test_an_open_clip_model_such_as_bioclip_gives_its_class_token():
    block = nn.TransformerEncoderLayer(16, 2, 64, 0, "gelu", batch_first=True, norm_first=True)
    patches, before, after = nn.Conv2d(3, 16, 8, 8, bias=False), nn.LayerNorm(16), nn.LayerNorm(16)
    token, positions = torch.randn(16), torch.randn(5, 16)
    weights = {"class_embedding": token, "positional_embedding": positions, "proj": torch.randn(16, 4)}
    in_block = {"attn": block.self_attn, "ln_1": block.norm1, "ln_2": block.norm2}
    in_block |= {"mlp.c_fc": block.linear1, "mlp.c_proj": block.linear2}
    parts = {f"transformer.resblocks.0.{name}": part for name, part in in_block.items()}
    for name, part in (parts | {"conv1": patches, "ln_pre": before, "ln_post": after}).items():
        weights |= part.state_dict(prefix=f"{name}.")
    vision = {"image_size": 16, "layers": 1, "width": 16, "head_width": 8, "patch_size": 8}
    Path("m").mkdir()
    save_file({f"visual.{name}": value for name, value in weights.items()}, "m/open_clip_model.safetensors")
    Path("m/open_clip_config.json").write_text(json.dumps({"model_cfg": {"embed_dim": 4, "vision_cfg": vision}}))

    network = TimmBackbone("local-dir:m").eval()
    tokens = torch.cat([token.expand(2, 1, 16), patches(IMAGES).flatten(2).mT], 1) + positions
    torch.testing.assert_close(network(IMAGES), after(block(before(tokens)))[:, 0], atol=1e-5, rtol=1e-4)
    assert network.input_mean[0] == pytest.approx(0.48145, abs=1e-4)

    vision["attentional_pool"] = True
    Path("m/open_clip_config.json").write_text(json.dumps({"model_cfg": {"vision_cfg": vision}}))
    with pytest.raises(LPLError, match="attentional_pool"):
        TimmBackbone("local-dir:m")


def test_a_timm_vit_takes_other_sizes_and_is_unchanged_at_its_own():
    network, plain = TimmBackbone("test_vit").eval(), timm.create_model("test_vit", num_classes=0).eval()
    plain.load_state_dict(network.layers.state_dict())
    images = torch.randn(1, 3, 160, 160)
    torch.testing.assert_close(network(images), plain(images))
    assert network(images[..., :64, :64]).shape == (1, network.num_features)


@pytest.mark.parametrize("build", [lambda: TimmBackbone("mixer_s32_224"), lambda: TorchvisionBackbone("vit_b_32")])
def test_a_network_of_fixed_size_names_it(build):
    with torch.device("meta"), pytest.raises(LPLError, match="96×96 pixels.*\n.*--data.transform.size 224"):
        build()(torch.zeros(1, 3, 96, 96))
