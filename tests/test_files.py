from pathlib import Path

import pytest

from lpl_lightning import LPLError
from lpl_lightning.utilities import files


@pytest.fixture(params=["local", "file", "memory"])
def folder(request, bucket, tmp_path):
    return {"local": "top", "file": f"file://{tmp_path}/top", "memory": f"{bucket}/top"}[request.param]


def content(path):
    with files.open_binary(path) as file:
        return file.read()


def test_writing_copying_and_moving(folder):
    first, second, third = (files.join(folder, name) for name in ("a/[1].txt", "b/2.txt", "c/3.txt"))
    files.write_text(first, "é")
    files.copy(first, second)
    files.move(first, third)
    assert content(second) == content(third) == "é".encode() and not files.exists(first)
    assert files.is_file(third) and files.is_dir(files.parent(third)) and files.name_of(third) == "3.txt"
    assert files.names_in(files.join(folder, "c")) == ["3.txt"] and files.names_in(files.join(folder, "d")) == []
    assert files.same_place(files.parent(files.parent(third)), f"{folder}/") and not files.same_place(second, third)
    with files.local_copy(third) as local:
        assert local.read_text("utf-8") == "é"


def test_a_failed_write_leaves_the_earlier_file(folder):
    path = files.join(folder, "a.txt")
    files.write_text(path, "whole")
    with pytest.raises(RuntimeError), files.atomic_write(path) as file:
        file.write(b"half")
        raise RuntimeError
    assert content(path) == b"whole" and files.names_in(folder) == ["a.txt"]
    with pytest.raises(LPLError, match="is not a file"):
        files.write_text(folder, "")


@pytest.mark.parametrize(("path", "words"), [("nowhere://a/b", "nowhere"), (Path("memory://a/b"), "lost a slash")])
def test_a_url_never_becomes_a_local_folder(path, words):
    with pytest.raises(LPLError, match=words):
        files.write_text(path, "")
    assert not list(Path().iterdir())
