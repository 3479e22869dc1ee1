"""Data sets that need no path: downloaded on first use, bundled, or composed of bundled images."""

import tarfile
import tempfile
from pathlib import Path, PurePosixPath

import numpy as np
from torchvision import datasets

from lpl_lightning.data.catalog import Catalog, Labels, Split
from lpl_lightning.utilities.files import cache_dir, download
from lpl_lightning.utilities.messages import check_range
from lpl_lightning.utilities.parts import Part

_COMPANION_CHANCE = 0.6


class Source(Part):
    """Supplies the data when a DataModule has no ``root``."""

    def prepare(self) -> None:
        """Download what is missing. One process per node calls it."""

    def load(self) -> Catalog:
        raise NotImplementedError


def _unpack_folder(archive: Path, folder: Path) -> None:
    """Create ``folder``, whole or not at all, from the plain files that the archive has in a folder of that name.

    They are copied one by one, because ``extractall`` has no safe filter before Python 3.11.4.
    """
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch, tarfile.open(archive) as tar:
        unpacked = Path(scratch, folder.name)
        unpacked.mkdir()
        for member in tar:
            path = PurePosixPath(member.name)
            if not member.isfile() or path.parent != PurePosixPath(folder.name):
                continue
            content = tar.extractfile(member)
            assert content is not None
            (unpacked / path.name).write_bytes(content.read())
        unpacked.rename(folder)


def _read(folder: Path, reader: str) -> Catalog:
    from lpl_lightning import readers

    return readers.read_data(folder, getattr(readers, reader)())


class CIFAR10(Source):
    """CIFAR-10 (Krizhevsky, 2009), downloaded to the cache."""

    published = datasets.CIFAR10

    def prepare(self) -> None:
        folder = cache_dir() / self.published.base_folder
        if folder.is_dir():
            return
        archive = download([self.published.url], cache_dir() / self.published.filename, f"md5:{self.published.tgz_md5}")
        _unpack_folder(archive, folder)

    def load(self) -> Catalog:
        return _read(cache_dir() / self.published.base_folder, "CIFARBatches")


class CIFAR100(CIFAR10):
    """CIFAR-100 (Krizhevsky, 2009), downloaded to the cache."""

    published = datasets.CIFAR100


class FashionMNIST(Source):
    """Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017), downloaded to the cache."""

    published = datasets.FashionMNIST

    def prepare(self) -> None:
        for name, md5 in self.published.resources:
            urls = [mirror + name for mirror in self.published.mirrors]
            download(urls, cache_dir() / "fashion-mnist" / name, f"md5:{md5}")

    def load(self) -> Catalog:
        return _read(cache_dir() / "fashion-mnist", "IDXFiles")


class FashionExcerpt(Source):
    """The bundled long-tail excerpt of Fashion-MNIST (Zalando, MIT licence), with a balanced test part."""

    def load(self) -> Catalog:
        return _read(Path(__file__).with_name("fashion_excerpt"), "IDXFiles")


class FashionMosaics(Source):
    """2×2 mosaics of one to four garments from :class:`FashionExcerpt`, labelled with the classes they show.

    The images are real, but their combination is synthetic. In training, classes follow the excerpt's long tail, and
    each tends to appear with one frequent companion. Test mosaics use test images, and start from every class alike.

    Args:
        train_size: Number of training mosaics.
        test_size: Number of test mosaics.
        seed: Seed of the composition.
    """

    def __init__(self, *, train_size: int = 2000, test_size: int = 1500, seed: int = 0) -> None:
        check_range("train_size", train_size, 1)
        check_range("test_size", test_size, 1)
        self.sizes = {"train": train_size, "test": test_size}
        self.seed = seed

    def load(self) -> Catalog:
        excerpt = FashionExcerpt().load()
        counts = excerpt.splits["train"].labels.counts
        most_frequent = np.argsort(-counts, kind="stable")[:3]
        companions = most_frequent[(np.arange(len(counts)) + 1) % 3]
        splits = {}
        for number, (name, size) in enumerate(self.sizes.items()):
            random = np.random.RandomState([self.seed, number])
            splits[name] = _compose(excerpt.splits[name], size, companions, random)
        note = "These are synthetic mosaics of Fashion-MNIST images, not photographs of scenes."
        return Catalog("mosaics", "multi_label", excerpt.class_names, splits, notes=[note])


def _compose(tiles: Split, size: int, companions: np.ndarray, random: np.random.RandomState) -> Split:
    side = tiles.store.shape[1]
    shares = tiles.labels.counts / len(tiles)
    mosaics = np.zeros((size, 2, side, 2, side, 3), dtype=np.uint8)
    shown = np.zeros((size, len(shares)), dtype=bool)
    for mosaic, labels in zip(mosaics, shown, strict=True):
        classes = list(random.choice(len(shares), random.randint(1, 4), p=shares))
        if random.rand() < _COMPANION_CHANCE:
            classes.append(companions[classes[0]])
        for cell, label in zip(random.permutation(4), classes, strict=False):
            tile = random.choice(tiles.labels.members[label])
            mosaic[cell // 2, :, cell % 2] = tiles.store[tile]
        labels[classes] = True
    return Split.whole(mosaics.reshape(size, 2 * side, 2 * side, 3), Labels.multi_hot(shown))
