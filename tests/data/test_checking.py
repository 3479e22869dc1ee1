import os
from pathlib import Path

import pytest

from lpl_lightning import LPLError
from lpl_lightning.data import checking, open_image
from lpl_lightning.data.checking import FileCheck, check_files
from lpl_lightning.readers import read_data
from lpl_lightning.utilities.files import cache_dir
from tests.support import layouts


@pytest.fixture
def split():
    return read_data(layouts.folders("d")).splits["train"]


@pytest.fixture
def decoded(monkeypatch):
    """The files that are decoded from now on. Even new files count as settled."""
    paths = []

    def recording(path, **options):
        paths.append(path)
        return open_image(path, **options)

    monkeypatch.setattr("lpl_lightning.data.catalog.open_image", recording)
    monkeypatch.setattr(checking, "_SETTLED_SECONDS", -1)
    return paths


def test_a_repeated_check_decodes_only_changed_and_bad_files(split, decoded):
    assert check_files(split).problems == [] and len(decoded) == 14
    assert check_files(split).problems == [] and len(decoded) == 14
    damaged = Path(split.name(3))
    before = damaged.stat()
    while damaged.stat().st_ctime_ns == before.st_ctime_ns:  # neither its size nor its date gives it away
        damaged.write_bytes(bytes(before.st_size))
        os.utime(damaged, ns=(before.st_atime_ns, before.st_mtime_ns))
    Path(split.name(5)).unlink()
    for _ in range(2):
        decoded.clear()
        readable, problems = check_files(split)
        assert (len(readable), len(problems), decoded) == (12, 2, [split.name(3), split.name(5)])


def test_files_that_were_just_written_are_not_remembered(split, decoded, monkeypatch):
    monkeypatch.setattr(checking, "_SETTLED_SECONDS", 3600)
    check_files(split)
    check_files(split)
    assert len(decoded) == 28


def test_another_decoder_checks_again(split, decoded, monkeypatch):
    check_files(split)
    monkeypatch.setattr("PIL.__version__", "1.0")
    check_files(split)
    assert len(decoded) == 28


def test_a_damaged_or_unwritable_cache_costs_only_time(split, decoded, monkeypatch):
    check_files(split)
    (cache,) = (cache_dir() / "readable").iterdir()
    cache.write_bytes(b"odd")
    assert check_files(split).problems == []
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    assert check_files(split).problems == [] and len(decoded) == 42


def test_a_split_with_two_names_is_checked_once_and_stays_one(split, decoded):
    Path(split.name(0)).unlink()
    check = FileCheck()
    with pytest.warns(UserWarning, match="Skipping 1 image"):
        usable = check.usable({"val": split, "test": split}, "skip")
    assert usable["val"] is usable["test"] and (len(usable["val"]), len(decoded)) == (13, 14)


def test_bad_rows_stop_every_attempt(split):
    check = FileCheck()
    check.bad_rows.append("row 3 has no label")
    for _ in range(2):
        with pytest.raises(LPLError, match="row 3 has no label"):
            check.usable({"train": split}, "unchecked")
