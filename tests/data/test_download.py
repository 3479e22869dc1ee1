import hashlib
import shutil
import tarfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from lpl_lightning import LongTailDataModule, LPLError, MultiLabelLongTailDataModule
from lpl_lightning.data import CIFAR10, VOC, FashionMNIST
from lpl_lightning.data.sources import _unpack_folder
from lpl_lightning.readers.formats import lists
from lpl_lightning.utilities.files import download
from tests.support import layouts


def digest(path, algorithm="md5"):
    return hashlib.new(algorithm, Path(path).read_bytes()).hexdigest()


def prepared(data):
    data.prepare_data()
    data.setup("fit")
    return data


def test_cifar_is_downloaded_once(tmp_path, monkeypatch):
    archive = Path(shutil.make_archive("served", "gztar", layouts.cifar("source"))).resolve()
    monkeypatch.setattr(CIFAR10.published, "url", archive.as_uri())
    monkeypatch.setattr(CIFAR10.published, "tgz_md5", digest(archive))
    assert prepared(LongTailDataModule(source=CIFAR10())).class_counts == [20] * 10
    archive.unlink()
    assert prepared(LongTailDataModule(source=CIFAR10())).class_counts == [20] * 10


def test_fashion_mnist_tries_each_mirror(tmp_path, monkeypatch):
    resources = [(path.name, digest(path)) for path in layouts.idx("served").iterdir()]
    mirrors = [f"{(tmp_path / name).as_uri()}/" for name in ("gone", "served")]
    monkeypatch.setattr(FashionMNIST, "published", SimpleNamespace(resources=resources, mirrors=mirrors))
    assert prepared(LongTailDataModule(source=FashionMNIST())).class_names[1] == "Trouser"


def test_a_published_id_list_is_downloaded(tmp_path, monkeypatch):
    ids = tmp_path / layouts.voc("d") / "ids"
    monkeypatch.setitem(lists.PUBLISHED, "voc-mlt", (ids.as_uri(), f"sha256:{digest(ids, 'sha256')}"))
    assert prepared(MultiLabelLongTailDataModule("d", reader=VOC(train_ids="voc-mlt"))).class_counts == [1, 2, 4]


@pytest.mark.parametrize("exists", [False, True])
def test_a_failed_download_says_where_the_file_goes_and_leaves_nothing(tmp_path, exists):
    if exists:
        Path("served").write_text("other content")
    with pytest.raises(LPLError, match="save it as store/file"):
        download([(tmp_path / "served").as_uri()], Path("store/file"), "md5:0")
    assert not list(Path().glob("store/*")) + list(Path().glob("store/.*"))


def test_unpacking_needs_no_tar_filter_and_takes_only_the_folders_plain_files(monkeypatch):
    with tarfile.open("archive.tar", "w") as tar:
        for name in ("set/batch", "other/batch", "set/../beside"):
            tar.addfile(tarfile.TarInfo(name))
        link = tarfile.TarInfo("set/link")
        link.type = tarfile.SYMTYPE
        link.linkname = "batch"
        tar.addfile(link)
    for name in ("extract", "extractall"):  # before Python 3.11.4 these take no filter=
        monkeypatch.delattr(tarfile.TarFile, name)
    Path("store").mkdir()
    _unpack_folder(Path("archive.tar"), Path("store/set"))
    assert sorted(path.as_posix() for path in Path("store").rglob("*")) == ["store/set", "store/set/batch"]
