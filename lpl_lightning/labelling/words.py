"""Features of words, to search images by. They come from the text tower of a SigLIP model."""

import os
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lpl_lightning.networks.transformers_backbone import loading_quietly
from lpl_lightning.utilities.errors import LPLError, first_line


class TextTower:
    """Loads the model's text half when it is first used."""

    def __init__(self, name: str | os.PathLike[str]) -> None:
        self.name = os.path.expanduser(name)

    def exists(self) -> bool:
        """Only SigLIP compares words with the very features that the image half gives us."""
        from transformers import AutoConfig

        return AutoConfig.from_pretrained(self.name, trust_remote_code=False).model_type == "siglip"

    @torch.no_grad()
    def __call__(self, words: str) -> Tensor:
        tokenizer, model = self._parts
        length = model.config.max_position_embeddings  # it was trained on padded text
        tokens = tokenizer([words.lower()], padding="max_length", max_length=length, truncation=True)
        return model(input_ids=torch.tensor(tokens["input_ids"])).pooler_output[0]

    @cached_property
    def _parts(self) -> tuple[Any, Any]:
        from transformers import AutoTokenizer, SiglipTextModel

        try:
            with loading_quietly():
                tokenizer = AutoTokenizer.from_pretrained(self.name, trust_remote_code=False)
                return tokenizer, SiglipTextModel.from_pretrained(self.name, dtype=torch.float32).eval()
        except (OSError, ValueError, ImportError) as error:
            raise LPLError(f"Cannot load the text tower of {self.name}: {first_line(error)}") from error
