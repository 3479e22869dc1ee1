"""Images are found by the longest matching end of their path."""

import random
from pathlib import Path

import pytest

from lpl_lightning.readers import locate, read_data
from lpl_lightning.readers.locate import AmbiguousNameError, Locator
from lpl_lightning.readers.survey import Survey
from tests.support.exports import counts, images, write


def locator(entries=(), split="train"):
    return Locator(Survey(Path("d")), Path("d"), entries, split)


@pytest.mark.parametrize(
    "cell", ["m{}", "Scans-v1/train/m{}.png", "C:\\scans\\M{}.PNG", "https://example.org/m{}.png?s=1"]
)
def test_images_in_several_folders(cell):
    images("d/images_part_1/m{}.png", [0, 2, 4])
    images("d/images_part_2/m{}.png", [1, 3, 5])
    write(
        "d/labels.csv", "Path,label\n" + "".join(f"{cell.format(n)},{'mole' if n < 4 else 'wart'}\n" for n in range(6))
    )
    assert counts() == counts("d/labels.csv") == {"train": {"mole": 4, "wart": 2}}


def test_two_files_that_fit_one_cell_are_a_bad_row():
    images("d/{}.png", ["a/x", "a/y", "b/z", "b/x"])
    write("d/labels.csv", "image,label\nx,mole\ny,mole\nz,wart\n")
    assert read_data("d").problems == ["d/labels.csv row 2: 'x' could be d/a/x.png or d/b/x.png"]


@pytest.mark.parametrize(
    ("files", "entries", "split", "expected"),
    [
        (["train/1", "test/1"], ["1"], "test", "test/1"),
        (["train/1", "test/1"], ["1"], "val", "train/1"),
        (["images/1", "masks/1"], ["1"], "train", "images/1"),
        (["train/a/1", "old/train/a/1"], ["v1/train/a/1"], "train", "train/a/1"),
        (["train/part/1"], ["train/1"], "train", "train/part/1"),
        # A missing file is never replaced by its namesake.
        (["cats/2", "dogs/1"], ["cats/1"], "train", None),
        (["dogs/1"], ["cats/1", "dogs/1"], "train", None),
        (["p2/study/view"], ["v1/p1/study/view", "v1/p2/study/view"], "train", None),
        (["train/1"], ["test/1"], "test", None),
        (["train/2", "test/1", "test/2"], ["1", "2"], "train", None),
    ],
)
def test_which_file_is_meant(files, entries, split, expected):
    images("d/{}.png", files)
    path, exists = locator(entries, split).find(entries[0])
    assert (path if exists else None) == (expected and f"d/{expected}.png")


def test_entries_from_two_folders_do_not_become_one_image():
    images("d/{}.png", ["1"])
    finder = locator(["cats/1.png", "dogs/1.png"])
    finder.find("cats/1.png")
    with pytest.raises(AmbiguousNameError):
        finder.find("dogs/1.png")


def test_the_class_tells_namesakes_apart():
    images("d/images/{}.png", ["cat/1", "owl/1"])
    write("d/labels.csv", "image,label\n1.png,cat\n1.png,owl\n")
    assert read_data("d").splits["train"].store == ["d/images/cat/1.png", "d/images/owl/1.png"]


def test_against_a_search_through_all_files():
    rng = random.Random(0)
    files = sorted({"/".join([*rng.choices("abc", k=3), f"{rng.randrange(3)}.png"]) for _ in range(30)})
    images("d/deep/{}", files)
    finder = locator()
    for file in files:
        for start in range(4):
            entry = "/".join(file.split("/")[start:])
            fits = [other for other in files if f"/{other}".endswith(f"/{entry}")]
            if len(fits) == 1:
                assert finder.find(entry) == (f"d/deep/{file}", True)
            else:
                with pytest.raises(AmbiguousNameError):
                    finder.find(entry)


def test_many_files_of_one_name_take_linear_work(monkeypatch):
    entries = [f"v1/patient{number}/view.png" for number in range(200)]
    images("d/all/patient{}/view.png", range(100))
    steps = []
    folder_above = locate.PathEnd.folder_above
    monkeypatch.setattr(locate.PathEnd, "folder_above", lambda *args: steps.append(1) or folder_above(*args))
    assert sum(map(locator(entries).names_a_file, entries)) == 100
    assert len(steps) < 5 * len(entries)
