"""What `photos` scores when the same grey images are saved as deep TIFFs, or as one channel among five.

It takes 36 classes at random, with up to 10 training and 10 test images of each.

    python -m benchmarks.deep_images path/to/plankton-lt
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from lpl_lightning.cli import main as lpl
from lpl_lightning.utilities.messages import aligned

_CLASSES = 36
_IMAGES = 10


def subset(root: Path) -> list[Path]:
    names = sorted(folder.name for folder in (root / "test").iterdir())
    chosen = np.random.default_rng(0).choice(names, _CLASSES, replace=False)
    folders = [root / split / name for split in ("train", "test") for name in chosen]
    return [path for folder in folders for path in sorted(folder.iterdir())[:_IMAGES]]


def forms(others: list[Path]) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    """Each turns 8-bit pixels into what is saved."""
    random = np.random.default_rng(0)

    def with_one(values: np.ndarray, odd: float) -> np.ndarray:
        values.flat[random.integers(values.size)] = odd
        return values

    def noise(grey: np.ndarray) -> np.ndarray:
        return random.integers(256, size=grey.shape, dtype=np.uint8)

    def other_image(grey: np.ndarray) -> np.ndarray:
        return np.asarray(Image.open(others[random.integers(len(others))]).convert("L").resize(grey.shape[::-1]))

    def fourth_of_five(grey: np.ndarray, filler: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.stack([grey if channel == 4 else filler(grey) for channel in range(1, 6)])

    return {
        "8-bit": lambda grey: grey,
        "12-bit": lambda grey: grey.astype(np.uint16) * 16 + random.integers(16, size=grey.shape, dtype=np.uint16),
        "dim 16-bit, a hot pixel": lambda grey: with_one(200 + 2 * grey.astype(np.uint16), 65535),
        "float, a NaN": lambda grey: with_one(grey.astype(np.float32) / 200 - 0.1, np.nan),
        "fourth channel, noise in the others": lambda grey: fourth_of_five(grey, noise),
        "fourth channel, other images in the others": lambda grey: fourth_of_five(grey, other_image),
    }


def scores_of(paths: list[Path], form: Callable[[np.ndarray], np.ndarray]) -> list[str]:
    with tempfile.TemporaryDirectory() as scratch:
        for path in paths:
            target = Path(scratch, "data", *path.parts[-3:]).with_suffix(".tif")
            target.parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(target, form(np.asarray(Image.open(path).convert("L"))), imagej=True)
        lpl(["fit", "--config=photos", f"--data.root={scratch}/data", f"--trainer.default_root_dir={scratch}/run"])
        metrics = json.loads(Path(scratch, "run", "metrics.json").read_text())
    return [f"{100 * metrics[name]:.1f}" for name in ("test/balanced_top1", "cv/balanced_top1")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="Has train/CLASS and test/CLASS folders of grey images.")
    root = parser.parse_args().root
    paths = subset(root)
    rows = [[f"balanced top-1, {len(paths)} images", "test", "cross-validation"]]
    for name, form in forms(sorted(root.glob("train/*/*"))).items():
        rows.append([name, *scores_of(paths, form)])
        print(aligned(rows), flush=True)


if __name__ == "__main__":
    main()
