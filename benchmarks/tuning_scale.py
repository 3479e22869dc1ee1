"""Time and memory of all that follows embedding, on synthetic long-tail features with 1,000 classes.

    python -m benchmarks.tuning_scale

Each size runs in a process of its own: it reads the features from a cache on disk, cross-validates, and trains.
"""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.features import tune_as_photos_does
from lpl_lightning.features.cache import FeatureCache

CLASSES = 1000
WIDTH = 256
SIZES = (10_000, 100_000)


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(size: int) -> tuple[float, float]:
    """Return the seconds, and the peak memory beyond that of the imports."""
    torch.manual_seed(0)
    before = peak_gigabytes()
    drawn = torch.multinomial(1 / torch.arange(10.0, CLASSES + 10), size - 2 * CLASSES, replacement=True)
    target = torch.cat([torch.arange(CLASSES).repeat(2), drawn])
    centres = 0.3 * torch.randn(CLASSES, WIDTH)
    keys = [f"{image:032x}" for image in range(size)]
    with tempfile.TemporaryDirectory() as folder:
        cache = FeatureCache(Path(folder))
        for start in range(0, size, 128):
            own = target[start : start + 128]
            cache.write(keys[start : start + 128], (centres[own] + torch.randn(len(own), WIDTH)).numpy())
        started = time.perf_counter()
        features = np.stack([row for _, row in FeatureCache(Path(folder)).read(keys)])
    tuned = tune_as_photos_does(torch.from_numpy(features), target)
    assert tuned.out_of_fold is not None and len(tuned.out_of_fold.images) == size
    return time.perf_counter() - started, peak_gigabytes() - before


def main() -> None:
    results = []
    for size in SIZES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, gigabytes = pool.apply(measure, (size,))
        results.append((seconds, gigabytes))
        print(f"{size:,} images: {seconds:.0f} s, {gigabytes:.2f} GB", flush=True)
    time_ratio, memory_ratio = (large / small for small, large in zip(*results, strict=True))
    print(f"Ten times the images: {time_ratio:.1f}× the time, {memory_ratio:.1f}× the memory")


if __name__ == "__main__":
    main()
