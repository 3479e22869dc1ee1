"""Cut the bundled excerpt from the full Fashion-MNIST files.

    python scripts/cut_fashion_excerpt.py FASHION_MNIST_DIR lpl_lightning/data/fashion_excerpt

Training: an exponential tail from 1,200 images down to 12, in class order. Test: 200 images per class.
"""

import argparse
import gzip
import struct
from pathlib import Path

import numpy as np

from lpl_lightning.data.subsets import tail_counts
from lpl_lightning.readers import IDXFiles


def write_idx(path: Path, array: np.ndarray) -> None:
    header = struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape)
    path.write_bytes(gzip.compress(header + array.astype(np.uint8).tobytes(), mtime=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("target", type=Path)
    args = parser.parse_args()
    splits = IDXFiles().read(args.source).splits
    random = np.random.RandomState(0)
    plan = (("train", "train", tail_counts(np.full(10, 1200), 100, "exponential")), ("test", "t10k", [200] * 10))
    for name, stem, counts in plan:
        split = splits[name]
        drawn = [random.permutation(images)[:n] for images, n in zip(split.labels.members, counts, strict=True)]
        kept = np.sort(np.concatenate(drawn))
        write_idx(args.target / f"{stem}-images-idx3-ubyte.gz", split.store[kept, :, :, 0])
        write_idx(args.target / f"{stem}-labels-idx1-ubyte.gz", split.labels.classes[kept])


if __name__ == "__main__":
    main()
