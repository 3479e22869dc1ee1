"""Data sets that need no path: downloaded on first use, or bundled."""

import shutil
import tarfile
import tempfile
from pathlib import Path, PurePosixPath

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
            with (unpacked / path.name).open("wb") as file:
                shutil.copyfileobj(content, file)
        unpacked.rename(folder)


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
