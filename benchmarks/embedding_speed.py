"""Images a second of our embedding, over a plain float32 transformers loop on the same cores.

    python -m benchmarks.embedding_speed plankton-lt

Both start from the files, with the network loaded. Ours includes hashing them and writing the cache. With
`--photographs` the images are first enlarged to JPEGs of 12 megapixels, to show what decoding costs.

To stand in for an older processor, add `--float32` and cap the instructions of both sides:

    ONEDNN_MAX_CPU_ISA=AVX2 MKL_ENABLE_INSTRUCTIONS=AVX2 ATEN_CPU_CAPABILITY=avx2
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from transformers import AutoImageProcessor, AutoModel

from benchmarks.features import BACKBONES, embedder
from benchmarks.timing import median_seconds
from lpl_lightning.data.catalog import FilePaths, Split
from lpl_lightning.features.cache import FeatureCache
from lpl_lightning.features.embedding import Embedder
from lpl_lightning.features.runtimes import describe_runtime
from lpl_lightning.networks import TransformersBackbone
from lpl_lightning.readers import read_data


def enlarged(split: Split, folder: str) -> Split:
    paths = FilePaths(f"{folder}/{image}.jpg" for image in range(len(split)))
    for image, path in enumerate(paths):
        Image.open(split.name(image)).convert("RGB").resize((4000, 3000)).save(path, quality=92)
    return Split.whole(paths, split.labels)


@torch.inference_mode()
def plain_loop(model: torch.nn.Module, processor: AutoImageProcessor, split: Split) -> None:
    for batch in np.array_split(np.arange(len(split)), max(1, len(split) // 32)):
        images = [Image.open(split.name(image)).convert("RGB") for image in batch]
        model(**processor(images=images, return_tensors="pt"))


def embed_anew(embed: Embedder, split: Split) -> None:
    with tempfile.TemporaryDirectory() as folder:
        embed.cache = FeatureCache(Path(folder))
        embed(split, "sample")


def compare(name: str, split: Split, conversions: Path, options: argparse.Namespace) -> None:
    model = AutoModel.from_pretrained(name).eval()
    processor = AutoImageProcessor.from_pretrained(name)
    work = {"plain loop": partial(plain_loop, getattr(model, "vision_model", model), processor, split)}
    network = TransformersBackbone(name)
    for precision in options.precisions:
        network.precision = "int8" if precision == "int8" else None
        embed = embedder(network, conversions, torch.float32 if options.float32 else None)
        embed.seconds_per_image(split)  # converts it
        work[describe_runtime(embed.runtime, embed.dtype)] = partial(embed_anew, embed, split)
    seconds = median_seconds(work, options.rounds)
    for way, own in seconds.items():
        print(f"{name}, {way}: {len(split) / own:.1f} images a second, {seconds['plain loop'] / own:.1f}×", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("--backbones", nargs="+", default=BACKBONES)
    parser.add_argument("--precisions", nargs="+", default=["float", "int8"], choices=["float", "int8"])
    parser.add_argument("--images", type=int, default=64)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--photographs", action="store_true")
    parser.add_argument("--float32", action="store_true", help="do not use bf16")
    parser.add_argument("--conversions", type=Path, help="a folder that keeps them for another run")
    options = parser.parse_args()
    split = read_data(options.root).splits["train"]
    split = split.take(np.linspace(0, len(split) - 1, options.images).astype(np.int64))
    print(f"{torch.get_num_threads()} thread(s), {len(split)} images")
    with tempfile.TemporaryDirectory() as folder:
        split = enlarged(split, folder) if options.photographs else split
        for name in options.backbones:
            compare(name, split, options.conversions or Path(folder), options)


if __name__ == "__main__":
    main()
