"""Tiny Hugging Face models in local folders."""

import json
from pathlib import Path

import torch

TRANSFORMER = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "image_size": 16, "patch_size": 8}


def save_model(folder, kind="dinov2", *, size=16, mean=(0.5, 0.4, 0.3), std=(0.2, 0.3, 0.4)):
    """Write a model and its image processor, and return the model."""
    import transformers as hf

    wide = TRANSFORMER | {"intermediate_size": 32}
    text = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    builders = {
        "dinov2": lambda: hf.Dinov2Model(hf.Dinov2Config(**TRANSFORMER)),
        "registers": lambda: hf.Dinov2WithRegistersModel(hf.Dinov2WithRegistersConfig(**TRANSFORMER)),
        "vit": lambda: hf.ViTForImageClassification(hf.ViTConfig(**wide)),
        "clip": lambda: hf.CLIPModel(hf.CLIPConfig(vision_config=wide, text_config=text)),
        "resnet": lambda: hf.ResNetForImageClassification(
            hf.ResNetConfig(embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1])
        ),
    }
    torch.manual_seed(0)
    model = builders[kind]().eval()
    model.save_pretrained(folder)
    processor = {"image_processor_type": "ViTImageProcessor", "size": {"height": size, "width": size}}
    processor |= {"image_mean": mean, "image_std": std}
    Path(folder, "preprocessor_config.json").write_text(json.dumps(processor))
    return model
