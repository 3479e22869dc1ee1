import csv
import random
import threading
from pathlib import Path

import pytest
from PIL import Image

from lpl_lightning.labelling.folder import ImageFolder
from lpl_lightning.labelling.store import Change, LabelStore
from lpl_lightning.readers import read_data
from lpl_lightning.utilities.messages import LPLError

TABLE = Path("d/labels.csv")
ODD_NAMES = ["red", "fox", "red fox", "a;b", "a|b", "red, fox", '"q"', "=1+1", "-ve", "@x", "[x]", "007", "猫", "<b>"]


def store_of(text=None, task=None, names=("a.png", "b.png", "c.png", "sub/d.png"), path=None):
    for name in names:
        Path("d", name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (2, 2)).save(Path("d", name))
    if text is not None:
        Path(path or TABLE).write_bytes(text if isinstance(text, bytes) else text.encode())
    return LabelStore(ImageFolder("d"), path, task)


def label(store, image, *names):
    return store.apply([Change(image, store.read().labels.get(image), names)])[0]


def as_fit_reads(task=None, root="d"):
    catalog = read_data(root, task=task)
    assert not catalog.problems
    split = catalog.splits["train"]
    target = split.labels.target(True)
    images = [Path(split.name(row)).resolve().relative_to(Path("d").resolve()).as_posix() for row in range(len(split))]
    return {image: {catalog.class_names[at] for at in row.nonzero()} for image, row in zip(images, target, strict=True)}


def backups():
    return [path.read_bytes() for path in sorted(Path("d").glob("*.bak"))]


def test_a_new_table_holds_only_the_labelled_images():
    store = store_of()
    assert not store.read().labels and not TABLE.exists()
    label(store, "b.png", "cat")
    label(store, "sub/d.png", " dog ")
    assert TABLE.read_text() == "image,label\nb.png,cat\nsub/d.png,dog\n"
    assert as_fit_reads() == {"b.png": {"cat"}, "sub/d.png": {"dog"}}
    store.apply([Change("b.png", ("cat",), None), Change("sub/d.png", ("dog",), None)])
    assert TABLE.read_text() == "image,label\n"
    assert not store.read().labels and not backups()


def test_a_table_keeps_its_form_and_other_columns_and_gets_one_backup():
    text = '\ufeffSurvey 2\r\nFile;Species;Note;track\r\na;cat;"x; y";1\r\nd.png;;007;1\r\ngone.png;owl;;2\r\n'
    store = store_of(text)
    assert store.read().labels == {"a.png": ("cat",), "gone.png": ("owl",)}
    assert store.read().groups == {"a.png": "1", "sub/d.png": "1", "gone.png": "2"}
    label(store, "sub/d.png", "dog")
    label(store, "b.png", "cat")
    assert TABLE.read_bytes().decode() == text.replace("d.png;;", "d.png;dog;") + "b.png;cat;;\r\n"
    assert backups() == [text.encode()]


@pytest.mark.parametrize("task", ["single_label", "multi_label"])
def test_listed_images_without_a_label_are_left_out_of_training(task):
    store = store_of("image,site,split\na.png,x,train\nb.png,y,train\nc.png,y,train\n", task)
    label(store, "a.png", "cat")
    label(store, "sub/d.png", "dog")
    assert as_fit_reads(task) == {"a.png": {"cat"}, "sub/d.png": {"dog"}}
    assert list(store.read().labels) == ["a.png", "sub/d.png"]


def test_a_multi_label_table_is_remembered_as_such_and_can_say_that_no_label_applies():
    label(store_of(task="multi_label"), "a.png", "cat")
    store = store_of()
    label(store, "b.png")
    label(store, "c.png", "cat", "dog")
    assert as_fit_reads() == {"a.png": {"cat"}, "b.png": set(), "c.png": {"cat", "dog"}}
    with pytest.raises(LPLError, match="several labels"):
        store_of(task="single_label").read()


def test_an_image_on_several_rows_is_changed_on_all():
    store = store_of("image,label,by\na.png,cat,x\na.png,dog,y\nb.png,cat,x\n")
    label(store, "a.png", "owl")
    assert TABLE.read_text() == "image,label,by\na.png,owl,x\na.png,owl,y\nb.png,cat,x\n"


@pytest.mark.parametrize("task", ["single_label", "multi_label"])
@pytest.mark.parametrize("seed", range(4))
def test_any_names_come_back_as_given_and_are_no_formulas(task, seed):
    chance = random.Random(seed)
    images = ["=a.png", "-b.png", " c.png", "d,e.png", "f.png", "g.png"]
    store = store_of(task=task, names=images)
    wanted = {"f.png": {"first"}, "g.png": {"second"}}
    for image, names in wanted.items():
        label(store, image, *names)
    for _ in range(12):
        image = chance.choice(images[:4])
        wanted[image] = set(chance.sample(ODD_NAMES, chance.randint(1, 3) if task == "multi_label" else 1))
        label(store, image, *sorted(wanted[image]))
        assert {image: set(names) for image, names in store.read().labels.items()} == wanted
        assert as_fit_reads(task) == wanted
        assert not any(
            cell.startswith(tuple("=+-@")) for row in csv.reader(TABLE.read_text().split("\n")) for cell in row
        )


@pytest.mark.parametrize("names", [("",), ("?",), ("#N/A",), ("a\nb",), ("x" * 201,), ("a", "b"), ()])
def test_bad_labels_change_nothing(names):
    store = store_of()
    with pytest.raises(LPLError, match="class"):
        store.apply([Change("a.png", None, ("cat",)), Change("b.png", None, names)])
    assert not TABLE.exists()


def test_a_stale_tab_does_not_overwrite_a_label():
    first, second = store_of(), store_of()
    label(first, "a.png", "cat")
    made, conflicts = second.apply([Change("a.png", None, ("dog",)), Change("b.png", None, ("dog",))])
    assert made == [("b.png", None, ("dog",))] and conflicts == [("a.png", None, ("cat",))]
    assert first.read().labels == {"a.png": ("cat",), "b.png": ("dog",)}


def test_writers_at_the_same_time_lose_nothing():
    names = [f"{number}.png" for number in range(12)]
    threads = [threading.Thread(target=label, args=(store_of(names=names), name, "cat")) for name in names]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert set(store_of().read().labels) == set(names)


def test_a_spreadsheets_edit_is_kept_and_what_it_overwrote_can_be_restored():
    store = store_of()
    label(store, "a.png", "cat")
    opened = TABLE.read_text()
    label(store, "b.png", "dog")
    TABLE.write_text(opened + "c.png,owl\n")
    label(store, "sub/d.png", "cat")
    restarted = store_of()
    assert restarted.overwritten() == [("b.png", None, ("dog",))]
    restarted.apply(restarted.overwritten())
    assert as_fit_reads() == {"a.png": {"cat"}, "b.png": {"dog"}, "c.png": {"owl"}, "sub/d.png": {"cat"}}

    TABLE.write_text(TABLE.read_text().replace("dog", "fox"))
    store.accept_table()
    assert not store.overwritten() and store.read().labels["b.png"] == ("fox",)


def test_a_write_that_fails_leaves_the_table_whole(monkeypatch):
    store = store_of()
    label(store, "a.png", "cat")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(LPLError, match="No space left"):
        label(store, "b.png", "dog")
    assert store.read().labels == {"a.png": ("cat",)}


@pytest.mark.parametrize("text", ['image,label\na.png,"cat\nb.png,dog\n', "image,label\na.png,cat,x\n", "a.png,cat\n"])
def test_a_damaged_table_is_not_written_over(text):
    with pytest.raises(LPLError, match="labels.csv"):
        store_of(text).apply([Change("c.png", None, ("cat",))])
    assert TABLE.read_text() == text


def test_classes_are_renamed_and_merged():
    store = store_of("image,labels\na.png,cat|dog\nb.png,dog\nc.png,owl|cat\n")
    assert len(store.rename("dog", "cat")) == 2
    store.rename("owl", "barn owl")
    assert TABLE.read_text() == "image,labels\na.png,cat\nb.png,cat\nc.png,barn owl|cat\n"


def test_a_skip_lasts_until_it_is_undone_or_the_image_is_labelled():
    store_of().apply([], skip=["b.png", "c.png"])
    store_of().apply([], skip=["a.png", "b.png"])
    store = store_of()
    assert store.undo()[0].skipped == ["a.png"]
    label(store, "b.png", "cat")
    assert store.skipped() == ["c.png"]


def test_a_table_outside_the_folder_names_images_from_its_own_place():
    store = store_of(path="mine.csv")
    label(store, "a.png", "cat")
    label(store, "sub/d.png", "dog")
    assert as_fit_reads(root="mine.csv") == {"a.png": {"cat"}, "sub/d.png": {"dog"}}


def test_the_page_takes_the_columns_that_the_reader_takes():
    assert store_of("image,bird\na.png,owl\nb.png,jay\n").read().labels == {"a.png": ("owl",), "b.png": ("jay",)}
    sheet = store_of("image,label,patient_id,lesion_id,split\na.png,x,,L1,test\nb.png,y,,L1,\n").read()
    assert sheet.groups == {"a.png": "L1", "b.png": "L1"} and sheet.splits() == {"a.png": "test", "b.png": None}
