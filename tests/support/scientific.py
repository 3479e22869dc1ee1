"""Files as microscopes, satellites and scanners write them."""

from pathlib import Path

import numpy as np
import tifffile
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, SecondaryCaptureImageStorage


def shape(name, seed=0, side=16):
    """A bright ring or bar on a noisy ground, from 0 to 1."""
    rows, columns = np.mgrid[:side, :side] - side / 2
    inside = abs(np.hypot(rows, columns) - side / 3) < side / 8 if name == "ring" else abs(columns) < side / 8
    return 0.9 * inside + 0.1 * np.random.default_rng(seed).random((side, side))


def folders(write, suffix=".tif", root="d", count=4):
    """Call ``write(path, shape)`` for each image of two classes, and return the paths."""
    paths = []
    for name in ("bar", "ring"):
        Path(root, name).mkdir(parents=True, exist_ok=True)
        for number in range(count):
            paths.append(str(Path(root, name, f"{number}{suffix}")))
            write(paths[-1], shape(name, len(paths)))
    return paths


def twelve_bits(path, values):
    tifffile.imwrite(path, (100 + 3900 * values).astype(np.uint16))


def among_noise(values, channel=4, count=5):
    """Return (C, H, W) with the values in one channel."""
    planes = np.random.default_rng(int(1e6 * values[0, 0])).random((count, *values.shape))
    planes[channel - 1] = values
    return planes


def five_channels(path, values):
    tifffile.imwrite(path, (4000 * among_noise(values)).astype(np.uint16), imagej=True, metadata={"axes": "CYX"})


def dicom(path, stored, photometric="MONOCHROME2", bits=12, syntax=ExplicitVRLittleEndian, **tags):
    file = Dataset()
    file.file_meta = FileMetaDataset()
    file.SOPClassUID = SecondaryCaptureImageStorage
    file.set_pixel_data(stored, photometric, bits)
    if syntax.is_compressed:
        file.compress(syntax)
    file.file_meta.TransferSyntaxUID = syntax
    file.update(tags)
    file.save_as(path, enforce_file_format=True)
    return path


def item(**tags):
    """A DICOM sequence of one item."""
    entry = Dataset()
    entry.update(tags)
    return [entry]
