"""Copy an image-folder data set, with each class's test images split into a half to choose on and a half to report on.

    python benchmarks/split_test_images.py cifar100-lt cifar100-lt-halves

The copy has train/, val/ (for choosing) and test/ (for reporting).
"""

import argparse
import shutil
from pathlib import Path

import numpy as np


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("copy", type=Path)
    args = parser.parse_args()
    shutil.copytree(args.source / "train", args.copy / "train")
    random = np.random.RandomState(0)
    for folder in sorted((args.source / "test").iterdir()):
        files = sorted(folder.iterdir())
        for split, half in zip(("val", "test"), np.array_split(random.permutation(len(files)), 2), strict=True):
            (args.copy / split / folder.name).mkdir(parents=True)
            for index in half:
                shutil.copy(files[index], args.copy / split / folder.name)


if __name__ == "__main__":
    main()
