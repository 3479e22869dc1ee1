"""What the DataModules' messages propose is followed, and has to work."""

import re
from pathlib import Path

import pytest

from tests.support import layouts
from tests.support.commands import fit, read

pytestmark = pytest.mark.filterwarnings("ignore:.*identical to files")
SHORT = "--trainer.max_epochs=1"
CHECKPOINT = "run/checkpoints/last.ckpt"


def proposed(pattern, message):
    return re.search(pattern, str(message))[0].split()


def trained_on():
    info = read("run/details.json")["data"]
    return dict(zip(info["class_names"], info["class_counts"], strict=True))


def test_multi_label_data_gets_its_recipe_and_keeps_lpl_and_its_unlabelled_images(lpl, recwarn):
    table = layouts.table("d", ["a"] * 4 + ["a;b"] * 2 + [""] * 2)
    message = lpl(*fit(table), fails=True)
    assert "--config photos_multilabel in place of photos" in message
    _, recipe = proposed(r"--config \w+(?= in place of others)", message)
    small = ["--config", "base/small", "--data.transform=SmallImages", "--data.val_fraction=0"]
    command = fit(table, recipe=recipe)
    lpl(*command[:3], *small, *command[3:], SHORT)
    assert trained_on() == {"a": 6, "b": 2} and read("run/details.json")["data"]["num_samples"] == 8
    assert "MultiLabelLPL" in Path("run/config.yaml").read_text()
    assert not [warning for warning in recwarn if "method/bce" in str(warning.message)]


def test_bad_files_are_skipped(lpl):
    layouts.folders("d")
    Path("d/train/cat/0.png").write_bytes(b"no image")
    flag = proposed(r"--data\.bad_files \w+", lpl(*fit(), fails=True))
    with pytest.warns(UserWarning, match="Skipping 1 image"):
        lpl(*fit(), SHORT, *flag)
    assert trained_on() == {"cat": 7, "dog": 4, "owl": 2}


def test_missing_splits_are_held_out_in_training_or_named(lpl):
    layouts.folders("d", {"": {"cat": 8, "dog": 4}})
    lpl(*fit(), SHORT)
    no_test = lpl("test", "--ckpt_path", CHECKPOINT, fails=True)
    no_val = lpl("validate", "--ckpt_path", CHECKPOINT, fails=True)
    other = layouts.folders("other", {"": {"dog": 2}})
    scores = lpl("test", "--ckpt_path", CHECKPOINT, *proposed(r"--data\.test_root", no_test), other)
    assert re.search("top-?1", scores)

    flags = [*proposed(r"--data\.test_fraction \S+", no_test), *proposed(r"--data\.val_fraction \S+", no_val)]
    lpl(*fit(folder="again"), SHORT, *flags)
    details = read("again/details.json")
    assert details["data"]["class_counts"] == [6, 2] and details["val"] and not details["tests_on_val"]


def test_groups_that_cannot_be_spared_are_ignored(lpl):
    table = layouts.table("d", ["cat,p"] * 4 + ["dog,q"] * 4, "image,label,patient_id")
    with pytest.warns(UserWarning, match="No val split was held out") as caught:
        lpl(*fit(table), SHORT, "--data.val_fraction=0.25")
    flags = proposed(r"--data\.reader .* none", [str(warning.message) for warning in caught])
    lpl(*fit(table, "again"), SHORT, "--data.val_fraction=0.25", *flags)
    assert read("again/details.json")["data"]["class_counts"] == [3, 3]
