"""Data sets that need no path: downloaded on first use, or bundled."""

import tarfile
import tempfile
from pathlib import Path

from torchvision import datasets

from lpl_lightning.data.catalog import Catalog
from lpl_lightning.data.download import cache_dir, download
from lpl_lightning.data.readers import CIFARBatches, IDXFiles, read_data
from lpl_lightning.parts import Part


class Source(Part):
    """Supplies the data when a DataModule has no ``root``."""

    def prepare(self) -> None:
        """Download what is missing. One process per node calls it."""

    def load(self) -> Catalog:
        raise NotImplementedError


class CIFAR10(Source):
    """CIFAR-10 (Krizhevsky, 2009), downloaded to the cache."""

    published = datasets.CIFAR10

    def prepare(self) -> None:
        folder = cache_dir() / self.published.base_folder
        if folder.is_dir():
            return
        archive = download([self.published.url], cache_dir() / self.published.filename, f"md5:{self.published.tgz_md5}")
        with tempfile.TemporaryDirectory(dir=cache_dir()) as scratch, tarfile.open(archive) as tar:
            tar.extractall(scratch, filter="data")
            (Path(scratch) / folder.name).rename(folder)

    def load(self) -> Catalog:
        return read_data(cache_dir() / self.published.base_folder, CIFARBatches())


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
        return read_data(cache_dir() / "fashion-mnist", IDXFiles())


class FashionExcerpt(Source):
    """The bundled long-tail excerpt of Fashion-MNIST (Zalando, MIT licence), with a balanced test part."""

    def load(self) -> Catalog:
        return read_data(Path(__file__).with_name("fashion_excerpt"), IDXFiles())
