"""Peak memory of a whole multi-label `lpl fit` on 30,000 generated images with 260 labels.

    python -m benchmarks.multi_label_memory FOLDER

The network is a one-layer stand-in with DINOv2-small's width, and each head trains for a few steps only: neither
changes what the search holds in memory. FOLDER keeps the images and their features for another run.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from transformers import Dinov2Config, Dinov2Model

IMAGES = 30_000
LABELS = 260
SIDE = 8


def generate(folder: Path) -> None:
    config = Dinov2Config(hidden_size=384, num_hidden_layers=1, num_attention_heads=6, image_size=SIDE, patch_size=4)
    Dinov2Model(config).save_pretrained(folder / "network")
    random = np.random.default_rng(0)
    looks = random.normal(size=(LABELS, SIDE, SIDE, 3))
    shares = 1 / np.arange(3, LABELS + 3)
    (folder / "data").mkdir(exist_ok=True)
    lines = ["image,labels"]
    for image in range(IMAGES):
        labels = random.choice(LABELS, 3, replace=False, p=shares / shares.sum())
        pixels = 128 + 15 * looks[labels].sum(0) + 30 * random.normal(size=looks.shape[1:])
        Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(folder / "data" / f"{image}.png")
        lines.append(f"{image}.png,{';'.join(f'label{label}' for label in labels)}")
    (folder / "data" / "train.csv").write_text("\n".join(lines) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not (folder / "data" / "train.csv").exists():
        generate(folder)
    with tempfile.TemporaryDirectory() as run:
        command = [sys.executable, "-m", "lpl_lightning", "fit", "--config=photos_multilabel"]
        command += [f"--data.root={folder / 'data'}", f"--model.network.name={folder / 'network'}"]
        command += [f"--model.tuning.cache={folder / 'features'}", "--model.tuning.steps=3"]
        subprocess.run([*command, f"--trainer.default_root_dir={run}"], check=True)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
