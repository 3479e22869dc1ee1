"""Images a second of our embedding, over a plain float32 transformers loop on the same cores.

    python -m benchmarks.embedding_speed plankton-lt

Both start from the files. Ours includes hashing them, preparing the network and writing the cache. With `--photographs`
the images are first enlarged to JPEGs of 12 megapixels, to show what decoding costs.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor
from transformers import AutoImageProcessor, AutoModel

from benchmarks.features import embedder
from benchmarks.timing import median_seconds
from lpl_lightning.data.catalog import FilePaths, Split
from lpl_lightning.data.readers import read_data
from lpl_lightning.hardware import cpu_has_bf16
from lpl_lightning.networks import TransformersBackbone

MODEL = "facebook/dinov2-small"


def enlarged(split: Split, folder: str) -> Split:
    paths = FilePaths(f"{folder}/{image}.jpg" for image in range(len(split)))
    for image, path in enumerate(paths):
        Image.open(split.name(image)).convert("RGB").resize((4000, 3000)).save(path, quality=92)
    return Split.whole(paths, split.labels)


def compare(split: Split, rounds: int) -> None:
    model = AutoModel.from_pretrained(MODEL).eval()
    processor = AutoImageProcessor.from_pretrained(MODEL)
    network = TransformersBackbone(MODEL)
    features: dict[torch.dtype, Tensor] = {}

    @torch.inference_mode()
    def plain() -> None:
        for batch in np.array_split(np.arange(len(split)), max(1, len(split) // 32)):
            images = [Image.open(split.name(image)).convert("RGB") for image in batch]
            model(**processor(images=images, return_tensors="pt"))

    def ours(dtype: torch.dtype) -> None:
        with tempfile.TemporaryDirectory() as cache:
            features[dtype] = embedder(network, Path(cache), dtype)(split, "sample")

    work = {"plain float32": plain, "ours in float32": lambda: ours(torch.float32)}
    if cpu_has_bf16():
        work["ours in bf16"] = lambda: ours(torch.bfloat16)
    seconds = median_seconds(work, rounds)
    for name, own in seconds.items():
        print(f"{name}: {len(split) / own:.1f} images a second, {seconds['plain float32'] / own:.2f}× the plain loop")
    if cpu_has_bf16():
        print(f"Least cosine between bf16 and float32 features: {F.cosine_similarity(*features.values()).min():.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("--images", type=int, default=64)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--photographs", action="store_true")
    options = parser.parse_args()
    split = read_data(options.root).splits["train"]
    split = split.take(np.linspace(0, len(split) - 1, options.images).astype(np.int64))
    print(f"{torch.get_num_threads()} thread(s), {len(split)} images")
    with tempfile.TemporaryDirectory() as folder:
        compare(enlarged(split, folder) if options.photographs else split, options.rounds)


if __name__ == "__main__":
    main()
