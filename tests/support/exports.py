"""Tiny data sets as labelling tools and public projects leave them, and ways to look at what is read from them."""

import io
import json
from pathlib import Path

from PIL import Image

from lpl_lightning.data.readers import read_data

OBJECTS = [["nut"], ["nut"], ["nut", "bolt", "nut"], ["bolt"]]
ANIMALS = ["fox", "fox", "fox", "hare"]


def write(path, content):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def _picture():
    file = io.BytesIO()
    Image.new("RGB", (4, 4)).save(file, "PNG")
    return file.getvalue()


_PICTURE = _picture()


def images(pattern, names=range(4)):
    """Write an image for each name in ``pattern``. No two files are the same."""
    for name in names:
        path = str(pattern).format(name)
        write(path, _PICTURE + path.encode())


def table(header, rows, path="d/labels.csv", encoding="utf-8"):
    """``rows`` are the cells after the file name."""
    images(Path(path).parent / "p{}.png", range(len(rows)))
    lines = [f"p{number}.png,{row}" for number, row in enumerate(rows)]
    return write(path, "\n".join([header, *lines, ""]).encode(encoding))


def workbook(path, **sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return Path(path)


def counts(root="d", reader=None, task=None):
    """Return each split's images per class. Every image must exist."""
    catalog = read_data(root, reader, task)
    assert not catalog.problems
    found = {}
    for name, split in catalog.splits.items():
        assert all(Path(split.name(image)).is_file() for image in range(len(split)))
        found[name] = dict(zip(catalog.class_names, split.labels.counts.tolist(), strict=True))
    return found


def kaggle(root):
    images(f"{root}/train_images/a{{}}.png", range(6))
    images(f"{root}/test_images/t{{}}.png", range(2))
    write(f"{root}/train.csv", "id_code,diagnosis\na0,0\na1,0\na2,0\na3,1\na4,1\na5,2\n")
    write(f"{root}/test.csv", "id_code\nt0\nt1\n")
    write(f"{root}/sample_submission.csv", "id_code,diagnosis\nt0,0\nt1,0\n")


def workbook_beside_folders(root):
    rows = [("image", "label", "split")]
    for folder, split in (("Testing Images", "test"), ("Training Images", "train")):
        images(f"{root}/{folder}/{{}}.png", range(3))
        rows += [(f"{folder}/{number}.png", name, split) for number, name in enumerate(ANIMALS[1:])]
    workbook(f"{root}/labels.xlsx", Sheet=rows)


def yolo_labels(pattern):
    for number, names in enumerate(OBJECTS):
        write(pattern.format(number), "".join(f"{['nut', 'bolt'].index(name)} 0.5 0.5 0.2 0.2\n" for name in names))


def yolo(root):
    for split in ("train", "valid"):
        images(f"{root}/{split}/images/p{{}}.jpg")
        yolo_labels(f"{root}/{split}/labels/p{{}}.txt")
    write(f"{root}/data.yaml", "train: ../train/images\nval: ../valid/images\nnc: 2\nnames: ['nut', 'bolt']\n")


def yolo_with_class_list(root):
    images(f"{root}/images/p{{}}.jpg")
    yolo_labels(f"{root}/labels/p{{}}.txt")
    write(f"{root}/classes.txt", "nut\nbolt\n")


def voc_files(root, image_folder="images", label_folder="annotations"):
    images(f"{root}/{image_folder}/p{{}}.jpg")
    for number, names in enumerate(OBJECTS):
        objects = "".join(f"<object><name>{name}</name></object>" for name in names)
        write(f"{root}/{label_folder}/p{number}.xml", f"<annotation>{objects}</annotation>")


def cub(root):
    names = ["001.Wren/b0.jpg", "001.Wren/b1.jpg", "001.Wren/b2.jpg", "002.Tit/b3.jpg", "002.Tit/b4.jpg"]
    images(f"{root}/images/{{}}", names)
    files = {"images": names, "classes": ["001.Wren", "002.Tit"], "image_class_labels": "11122"}
    for name, values in (files | {"train_test_split": "11010", "parts/parts": ["wing"]}).items():
        write(f"{root}/{name}.txt", "".join(f"{number} {value}\n" for number, value in enumerate(values, 1)))


def celeba(root):
    images(f"{root}/img/p{{}}.jpg")
    write(f"{root}/list_attr.txt", "4\nRound Shiny\np0.jpg  1 -1\np1.jpg  1  1\np2.jpg -1  1\np3.jpg  1 -1\n")


def hugging_face(root, suffix):
    for split in ("train", "test"):
        images(f"{root}/{split}/{{}}.jpg")
        records = [{"file_name": f"{number}.jpg", "label": name} for number, name in enumerate(ANIMALS)]
        lines = list(map(json.dumps, records))
        if suffix == "csv":
            lines = ["file_name,label", *(",".join(record.values()) for record in records)]
        write(f"{root}/{split}/metadata.{suffix}", "\n".join(lines))


def roboflow_classes(root):
    for split in ("train", "valid", "test"):
        images(f"{root}/{split}/{{}}.jpg")
        write(
            f"{root}/{split}/_classes.csv", "filename, fox, hare\n0.jpg, 1, 0\n1.jpg, 1, 0\n2.jpg, 1, 0\n3.jpg, 0, 1\n"
        )


def coco_json(path, labels=OBJECTS):
    categories = [{"id": 0, "name": "parts", "supercategory": "none"}]
    categories += [
        {"id": 1, "name": "nut", "supercategory": "parts"},
        {"id": 2, "name": "bolt", "supercategory": "parts"},
    ]
    annotations = []
    for number, names in enumerate(labels):
        annotations += [{"image_id": number, "category_id": 1 + (name == "bolt")} for name in names]
    listed = [{"id": number, "file_name": f"p{number}.jpg"} for number in range(len(labels))]
    return write(path, json.dumps({"categories": categories, "images": listed, "annotations": annotations}))


def roboflow_coco(root):
    for split in ("train", "valid"):
        images(f"{root}/{split}/p{{}}.jpg", range(6))
        coco_json(f"{root}/{split}/_annotations.coco.json", [*OBJECTS, ["nut"], ["nut", "bolt"]])


def label_studio(root):
    def annotation(names, **more):
        return {"result": [{"from_name": "animal", "type": "choices", "value": {"choices": names}}], **more}

    images(f"{root}/photos/my p{{}}.jpg", range(3))
    annotations = [
        [annotation(["Fox"]), annotation(["Hare"], was_cancelled=True)],
        [annotation(["Fox", "Hare"], ground_truth=True), annotation(["Hare"])],
        [annotation(["Hare"]), annotation(["Fox"])],
    ]
    addresses = ["/data/upload/1/0a1b2c3d-my p0.jpg", "/data/local-files/?d=photos/my%20p1.jpg", "s3://b/my p2.jpg?v=1"]
    tasks = [
        {"id": number, "data": {"image": address}, "annotations": given, "predictions": [annotation(["Owl"])]}
        for number, (address, given) in enumerate(zip(addresses, annotations, strict=True))
    ]
    write(f"{root}/project-1.json", json.dumps(tasks))
