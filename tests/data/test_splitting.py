import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lpl_lightning.data.catalog import FilePaths, Labels, Split, group_ids
from lpl_lightning.data.checking import overlap_messages
from lpl_lightning.data.splitting import divide
from lpl_lightning.data.subsets import hold_out_groups


def everything(labels):
    return np.arange(len(labels))


def split_of(classes, groups=None):
    labels = Labels.single(classes, max(classes) + 1)
    return Split([None] * len(labels), labels, everything(labels), groups=None if groups is None else np.array(groups))


def held_counts(classes, groups, fraction, seed=0):
    labels = split_of(classes).labels
    return labels.take(hold_out_groups(labels, np.array(groups), fraction, seed)[1]).counts.tolist()


@pytest.mark.parametrize("seed", range(40))
def test_groups_stay_whole_and_no_class_loses_its_last_image(seed):
    random = np.random.RandomState(seed)
    size = random.randint(2, 150)
    labels = Labels.multi_hot(random.rand(size, 5) < [0.5, 0.2, 0.05, 0.02, 0])
    if seed % 2:
        labels = Labels.single(random.choice(4, size, p=[0.7, 0.2, 0.07, 0.03]), 4)
    groups = random.randint(-3, random.randint(40), size) * 2**50
    kept, held = hold_out_groups(labels, groups, random.uniform(0.01, 0.9), seed)
    assert sorted([*kept, *held]) == list(range(size))
    assert not set(groups[kept]) & set(groups[held])
    assert np.array_equal(labels.take(kept).counts > 0, labels.counts > 0)


@pytest.mark.parametrize("seed", range(5))
def test_small_groups_are_held_out_in_proportion(seed):
    random = np.random.RandomState(seed)
    labels = Labels.multi_hot(random.rand(1500, 4) < [0.4, 0.15, 0.05, 0.02])
    _, held = hold_out_groups(labels, random.randint(500, size=1500), 0.2, seed)
    np.testing.assert_allclose(labels.take(held).counts, 0.2 * labels.counts, rtol=0.1, atol=2)
    np.testing.assert_allclose((labels.sizes[held] == 0).sum(), 0.2 * (labels.sizes == 0).sum(), rtol=0.1)


def test_a_class_gives_its_least_harmful_group_but_never_its_only_one():
    classes = np.repeat([0, 0, 1, 2, 2], [50, 14, 9, 3, 6])
    assert held_counts(classes, np.repeat(np.arange(5), [50, 14, 9, 3, 6]), 0.1) == [14, 0, 3]


@pytest.mark.parametrize("fraction", [0.02, 0.2])
def test_rare_classes_do_not_pull_most_of_a_few_large_groups_out(fraction):
    sites = np.repeat(np.arange(5), 100)
    classes = np.arange(500) % 2
    classes[[0, 100, 200, 300, 301, 400]] = [2, 2, 3, 3, 4, 4]
    assert sum(held_counts(classes, sites, fraction)) == 100


def test_the_seed_chooses_the_groups():
    labels = split_of(np.arange(200) % 2).labels
    draws = [tuple(hold_out_groups(labels, np.arange(200) // 4, 0.2, seed)[1]) for seed in (0, 0, 1)]
    assert draws[0] == draws[1] != draws[2]


def test_val_and_test_share_no_group_with_each_other_or_with_train(caplog):
    given = {"train": split_of(np.arange(200) // 100, np.arange(200) // 5)}
    with caplog.at_level(logging.INFO):
        splits, tests_on_val = divide(given, everything, val_fraction=0.25, test_fraction=0.2)
    assert {name: len(split) for name, split in splits.items()} == {"train": 120, "val": 40, "test": 40}
    assert sum(len(set(split.groups)) for split in splits.values()) == 40
    assert not tests_on_val and "in 8 whole group(s)" in caplog.text


@pytest.mark.parametrize("groups", [None, np.arange(30)[::-1]])
def test_images_without_companions_are_drawn_as_in_the_first_release(groups):
    splits, tests_on_val = divide({"train": split_of(np.arange(30) % 3, groups)}, everything, val_fraction=0.2)
    random = np.random.RandomState(0)
    expected = np.concatenate([random.permutation(np.arange(label, 30, 3))[:2] for label in range(3)])
    assert splits["val"].index.tolist() == sorted(expected)
    assert tests_on_val and splits["test"] is splits["val"]


def test_rare_classes_are_spared_unless_the_split_gives_the_scores():
    train = split_of([0] * 40 + [1] * 20 + [2] * 19)
    options = {"val_fraction": 0.1, "spare_classes_under": 20}
    splits, _ = divide({"train": train, "test": train}, everything, **options)
    assert splits["val"].labels.counts.tolist() == [4, 2, 0]
    assert sorted([*splits["train"].index, *splits["val"].index]) == list(range(79))
    splits, _ = divide({"train": train}, everything, **options)
    assert splits["val"].labels.counts.tolist() == [4, 2, 2]
    splits, _ = divide({"train": train}, everything, test_fraction=0.1, **options)
    assert (splits["test"].labels.counts.tolist(), splits["val"].labels.counts.tolist()) == ([4, 2, 2], [4, 0, 0])


def test_a_group_with_a_spared_image_stays_whole():
    train = split_of([0] * 8 + [1] * 2, groups=[0, 1, 2, 2, 3, 3, 4, 4, 0, 1])
    splits, _ = divide({"train": train, "test": train}, everything, val_fraction=0.9, spare_classes_under=3)
    assert set(splits["val"].groups) < {2, 3, 4}


def test_no_class_is_spared_where_all_are_rare():
    train = split_of([0, 0, 1, 1])
    splits, _ = divide({"train": train, "test": train}, everything, val_fraction=0.5, spare_classes_under=3)
    assert splits["val"].labels.counts.tolist() == [1, 1]


def test_a_test_split_is_dropped_for_one_from_elsewhere():
    given = {"train": split_of(np.arange(30) % 3), "test": split_of([0, 1])}
    splits, tests_on_val = divide(given, everything, val_fraction=0.2, test_fraction=0.2, tested_elsewhere=True)
    assert (set(splits), tests_on_val) == ({"train", "val"}, False)


def test_shared_groups_are_counted_across_tables_and_blanks_are_not():
    splits = {}
    for name, groups in {"train": ["", "p", "q", "r"], "val": ["", "q", "q", "p", "s"], "test": ["", "t"]}.items():
        split = Split.whole(FilePaths(["missing.png"] * len(groups)), Labels.single([0] * len(groups), 1))
        splits[name] = replace(split, groups=group_ids(groups))
    (message,) = overlap_messages(splits)
    assert message.startswith("3 of 5 val images are of 2 group(s) that the train split has too")


def files_of(name, contents, classes=None):
    paths = FilePaths(f"{name}{number}" for number in range(len(contents)))
    for path, content in zip(paths, contents, strict=True):
        Path(path).write_bytes(content)
    return Split.whole(paths, Labels.single(classes or [0] * len(paths), 4))


@pytest.mark.parametrize("seed", range(5))
def test_identical_files_are_counted_as_by_comparing_all_pairs(seed):
    random = np.random.RandomState(seed)
    kinds = [start + bytes(size) + end for start in (b"a", b"b") for size in (5, 20_000) for end in (b"c", b"d")]
    contents = {name: [kinds[kind] for kind in random.randint(8, size=4)] for name in ("train", "val", "test")}
    messages = overlap_messages({name: files_of(name, each) for name, each in contents.items()})
    expected = []
    for first, second in (("train", "val"), ("train", "test"), ("val", "test")):
        count = sum(content in contents[first] for content in contents[second])
        if count:
            expected.append(f"{count} of 4 {second} images are identical to files of the {first} split")
    assert [message.split(" (")[0] for message in messages] == expected


def test_files_of_other_sizes_are_not_opened_and_a_stand_in_is_no_overlap(monkeypatch):
    val = files_of("val", [b"333", b"333"])
    splits = {"train": files_of("train", [b"1", b"22"]), "val": val, "test": val}
    monkeypatch.setattr("lpl_lightning.data.overlap.open", lambda *_, **__: pytest.fail("opened"), raising=False)
    assert overlap_messages(splits) == []


def contents_of(split):
    return {Path(split.name(image)).read_bytes() for image in range(len(split))}


@pytest.mark.parametrize("groups", [None, np.arange(400) // 2])
def test_our_own_hold_out_keeps_copies_together(groups):
    originals = np.arange(400) % 100
    train = replace(files_of("f", [b"%d" % n for n in originals], (originals // 25).tolist()), groups=groups)
    splits, _ = divide({"train": train}, everything, val_fraction=0.25, test_fraction=0.2)
    assert sum(len(contents_of(split)) for split in splits.values()) == 100
    assert overlap_messages(splits) == []
    assert all(abs(len(splits[name]) - 80) <= 16 and splits[name].labels.counts.all() for name in ("val", "test"))


def test_a_draw_changes_only_where_it_parts_copies():
    contents = [b"%d" % n for n in range(200)]
    classes = [n % 4 for n in range(200)]

    def held(split):
        return set(divide({"train": split}, everything, test_fraction=0.2)[0]["test"].index.tolist())

    drawn = held(split_of(classes))
    assert held(files_of("f", contents, classes)) == drawn
    inside, outside = min(drawn), min(set(range(200)) - drawn)
    contents[outside] = contents[inside]
    mended = held(files_of("f", contents, classes))
    assert drawn - mended == {inside} and len(mended) == 40 and outside not in mended


def test_copies_whose_labels_conflict_are_named():
    (message,) = overlap_messages({"train": files_of("f", [b"a", b"b", b"a", b"b", b"c"], [0, 1, 2, 1, 0])})
    assert message.startswith("1 image(s) have identical copies with other labels: f0 and f2.")
