"""Tiny data sets in each published layout."""

import gzip
import json
import pickle
import struct
from pathlib import Path

import numpy as np
from PIL import Image

COLOURS = [(220, 30, 30), (30, 220, 30), (30, 30, 220), (200, 200, 30)]


def image(path, label=0, size=(12, 10)):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    noise = np.random.RandomState(sum(path.name.encode())).randint(0, 30, (size[1], size[0], 3))
    Image.fromarray((noise + COLOURS[label % 4]).astype(np.uint8)).save(path)
    return path


def folders(root, splits=None, size=(12, 10)):
    splits = splits or {"train": {"cat": 8, "dog": 4, "owl": 2}, "test": {"cat": 2, "dog": 2, "owl": 2}}
    labels = list(dict.fromkeys(name for counts in splits.values() for name in counts))
    for split, counts in splits.items():
        for name, count in counts.items():
            for number in range(count):
                image(Path(root, split, name, f"{number}.png"), labels.index(name), size)
    return Path(root)


def table(root, rows, header="image,label"):
    """``rows`` are the cells after the file name."""
    lines = [f"{image(Path(root, f'{n}.png'), n).name},{row}" for n, row in enumerate(rows)]
    Path(root, "labels.csv").write_text("\n".join([header, *lines]) + "\n", encoding="utf-8")
    return Path(root, "labels.csv")


def cifar(root, classes=10, train=None, test=None):
    train = list(range(classes)) * (200 // classes) if train is None else train
    test = list(range(classes)) if test is None else test
    folder = Path(root, "cifar-10-batches-py" if classes == 10 else "cifar-100-python")
    prefix, meta = ("", "batches.meta") if classes == 10 else ("fine_", "meta")
    files = {"train": train, "test": test}
    if classes == 10:
        files = {f"data_batch_{n + 1}": part.tolist() for n, part in enumerate(np.array_split(train, 5))}
        files["test_batch"] = test
    folder.mkdir(parents=True)
    for name, labels in files.items():
        data = np.random.RandomState(0).randint(0, 256, (len(labels), 3072), dtype=np.uint8)
        (folder / name).write_bytes(pickle.dumps({"data": data, prefix + "labels": labels}, protocol=2))
    (folder / meta).write_bytes(pickle.dumps({prefix + "label_names": [f"c{n}" for n in range(classes)]}, protocol=2))
    return Path(root)


def idx(root):
    Path(root).mkdir(parents=True, exist_ok=True)
    for stem, size in (("train", 30), ("t10k", 10)):
        pixels = np.random.RandomState(0).randint(0, 256, (size, 28, 28), dtype=np.uint8)
        images = struct.pack(">4I", 2051, size, 28, 28) + pixels.tobytes()
        labels = struct.pack(">2I", 2049, size) + bytes(n % 10 for n in range(size))
        Path(root, f"{stem}-images-idx3-ubyte.gz").write_bytes(gzip.compress(images))
        Path(root, f"{stem}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(labels))
    return Path(root)


def path_lists(root):
    for split, labels in (("train", [10, 2, 2, 0]), ("val", [2, 0]), ("test", [10])):
        names = [f"{split}/zen garden/{n}.jpg" for n in range(len(labels))]
        for name in names:
            image(Path(root, name))
        lines = [f"{'/' * (split == 'val')}{name} {label}\n" for name, label in zip(names, labels, strict=True)]
        Path(root, f"Places_LT_{split}.txt").write_text("".join(lines))
    return Path(root)


def inaturalist(root, year=2018):
    for split, labels in (("train", [0, 0, 0, 1, 1, 2]), ("val", [0, 1, 2])):
        names = [f"train_val{year}/Aves/{label}/{split}{n}.jpg" for n, label in enumerate(labels)]
        for name, label in zip(names, labels, strict=True):
            image(Path(root, name), label)
        document = {
            "images": [{"id": n, "file_name": name, "width": 12, "height": 10} for n, name in enumerate(names)],
            "annotations": [{"id": n, "image_id": n, "category_id": label} for n, label in enumerate(labels)],
            "categories": [{"id": n, "name": f"bird {n}", "supercategory": "Aves"} for n in (2, 0, 1)],
        }
        Path(root, f"{split}{year}.json").write_text(json.dumps(document))
    return Path(root)


def voc(root):
    objects = [["person", "cat", "person"], ["person"], ["person", "bus"], ["cat"], ["person"], ["person", "cat"]]
    for year, listing in ((2012, "trainval"), (2007, "test")):
        folder, ids = Path(root, "VOCdevkit", f"VOC{year}"), [f"{year}_{n:06}" for n in range(len(objects))]
        for name in ("Annotations", "ImageSets/Main"):
            (folder / name).mkdir(parents=True)
        for name, labels in zip(ids, objects, strict=True):
            image(folder / "JPEGImages" / f"{name}.jpg")
            part = "<difficult>1</difficult><part><name>hand</name></part>"
            body = "".join(f"<object><name>{label}</name>{part}</object>" for label in labels)
            (folder / "Annotations" / f"{name}.xml").write_text(f"<annotation>{body}</annotation>")
        (folder / "ImageSets" / "Main" / f"{listing}.txt").write_text("\n".join(ids) + "\n")
    Path(root, "ids").write_text("".join(f"2012_{n:06}\n" for n in range(5)))
    return Path(root)


def coco(root, year=2017):
    """Images 1 to 5 have labels. Image 6 has only annotations that do not count."""
    good = [(1, 1, {}), (1, 90, {}), (2, 1, {"iscrowd": 1}), (3, 13, {}), (4, 1, {}), (4, 1, {}), (5, 1, {})]
    void = [(6, 1, {"ignore": 1}), (6, 13, {"area": 0}), (6, 90, {"bbox": [0, 0, 0.5, 9]})]
    Path(root, "annotations").mkdir(parents=True, exist_ok=True)
    for split in ("train", "val"):
        names = {n: image(Path(root, f"{split}{year}", f"{n:012}.jpg")).name for n in range(1, 7)}
        document = {
            "images": [{"id": n, "file_name": name} for n, name in names.items()],
            "annotations": [
                {"image_id": n, "category_id": label, "area": 9, "bbox": [0, 0, 3, 3], "iscrowd": 0} | extra
                for n, label, extra in good + void
            ],
            "categories": [{"id": n, "name": name} for n, name in ((90, "toothbrush"), (1, "person"), (13, "sign"))],
        }
        Path(root, "annotations", f"instances_{split}{year}.json").write_text(json.dumps(document))
    Path(root, "ids").write_text("1\n2\n3\n4\n")
    return Path(root)
