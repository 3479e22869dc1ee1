"""Tiny data sets as labelling tools and public projects leave them, and ways to look at what is read from them."""

import io
import json
from pathlib import Path

from PIL import Image

from lpl_lightning.readers import read_data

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
    rows = [f"p{number}.png,{row}" for number, row in enumerate(rows)]
    return write(path, "\n".join([header, *rows, ""]).encode(encoding))


def lines(header, rows, path="d/labels.csv"):
    return write(path, "\n".join([header, *rows, ""]))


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


def camtrap_dp(root):
    """Event e0 has files 0 and 1, in another time zone, and e1 has 2 and 3, of which 3 was also looked at alone."""
    images(f"{root}/media/{{}}.png", range(6))
    resources = [{"name": "media", "path": "media.csv"}, {"name": "observations", "path": "seen.csv"}]
    taxa = [{"scientificName": "Vulpes vulpes", "taxonRank": "species", "family": "Canidae"}]
    write(f"{root}/datapackage.json", json.dumps({"resources": resources, "taxonomic": taxa}))
    media = [f"m{n},{'ddddde'[n]},2024-05-01T21:0{n % 5}:00Z,media/{n}.png,true,image/png" for n in range(6)]
    media += ["v,d,2024-05-01T21:00:00Z,media/v.mp4,true,video/mp4", "w,d,2024-05-01T21:00:00Z,https://a.test/w,true,"]
    write(f"{root}/media.csv", "\n".join(["mediaID,deploymentID,timestamp,filePath,filePublic,fileMediatype", *media]))
    write(
        f"{root}/seen.csv",
        "deploymentID,mediaID,eventID,eventStart,eventEnd,observationLevel,observationType,scientificName,"
        "classificationMethod\n"
        "d,,e0,2024-05-01T23:00:00+02:00,2024-05-01T23:01:00+02:00,event,animal,Vulpes vulpes,human\n"
        "d,m0,e0,2024-05-01T21:00:00Z,2024-05-01T21:00:00Z,media,animal,Felis catus,machine\n"
        "d,,e1,2024-05-01T21:02:00Z,2024-05-01T21:03:00Z,event,animal,Vulpes,human\n"
        "d,m3,,2024-05-01T21:03:00Z,2024-05-01T21:03:00Z,media,blank,,human\n"
        "d,,e2,2024-05-01T21:04:00Z,2024-05-01T21:04:00Z,event,unclassified,,\n"
        "e,m5,,2024-05-01T21:00:00Z,2024-05-01T21:00:00Z,media,vehicle,NA,\n",
    )


def ecotaxa(root):
    header = "img_file_name\tobject_id\tobject_annotation_status\tobject_annotation_category\t"
    header += "object_annotation_hierarchy\n[t]\t[t]\t[t]\t[t]\t[t]\n"
    samples = {
        "a": [("validated", "living>Copepoda>Calanoida"), ("predicted", "living>Copepoda"), ("", "")],
        "b": [("validated", "living>Copepoda"), ("dubious", "living>Copepoda"), ("validated", "not-living>detritus")],
    }
    for sample, objects in samples.items():
        images(f"{root}/{sample}/{{}}.png", range(3))
        rows = [
            f"{n}.png\t{sample}{n}\t{status}\t{path.split('>')[-1]}\t{path}" for n, (status, path) in enumerate(objects)
        ]
        write(f"{root}/{sample}/ecotaxa_{sample}.tsv", header + "\n".join(rows))


def timelapse(root):
    images(f"{root}/North/Card 1/{{}}.png", range(2))
    images(f"{root}/South/Card 1/{{}}.png", range(2))
    rows = [f"d,{n % 2}.png,{('North', 'South')[n // 2]}\\Card 1,2024-05-01,false,{ANIMALS[n]}" for n in range(4)]
    rows.append("d,2.AVI,North\\Card 1,2024-05-01,true,owl")
    write(f"{root}/TimelapseData.csv", "\n".join(["RootFolder,File,RelativePath,DateTime,DeleteFlag,Tier", *rows]))


def wildlife_insights(root):
    images(f"{root}/north/{{}}.png", range(3))
    images(f"{root}/south/{{}}.png", range(3))
    write(
        f"{root}/images_2001.csv",
        "deployment_id,filename,is_blank,wi_taxon_id,class,order,family,genus,species,common_name\n"
        "north,0.png,0,a,Aves,Passeriformes,Paridae,Parus,major,Great Tit\n"
        "north,1.png,0,b,Aves,Piciformes,Picidae,Dendrocopos,major,Great Spotted Woodpecker\n"
        "north,2.png,0,c,Aves,Piciformes,Picidae,,,Picidae Family\n"
        "south,0.png,1,d,,,,,,Blank\n"
        "south,1.png,0,e,No CV Result,No CV Result,No CV Result,No CV Result,No CV Result,No CV Result\n"
        "south,2.png,0,f,,,,,,Vehicle\n",
    )


def labelme(root, labels=OBJECTS, *, as_flags=False):
    for number, names in enumerate(labels):
        images(f"{root}/day{number % 2}/{{}}.png", [number])
        shapes = [{"label": name, "points": [[0, 0], [2, 2]], "shape_type": "rectangle"} for name in names]
        flags = {"owl": False} | dict.fromkeys(names if as_flags else ["blurry"], True)
        content = {"flags": flags, "shapes": [] if as_flags else shapes, "imagePath": f"{number}.png"}
        write(f"{root}/day{number % 2}/{number}.json", json.dumps(content))


def parquet(root):
    import pyarrow
    import pyarrow.parquet

    features = {"image": {"_type": "Image"}, "label": {"_type": "ClassLabel", "names": ["hare", "fox"]}}
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    shards = {"train-00000-of-00002": [1, 1], "train-00001-of-00002": [1, 0], "validation-0": [0], "test-0": [-1]}
    Path(root, "data").mkdir(parents=True)
    for name, labels in shards.items():
        files = [{"bytes": _PICTURE + f"{name}{row}".encode(), "path": "../same.png"} for row in range(len(labels))]
        content = pyarrow.table({"image": files, "label": labels}, metadata=metadata)
        pyarrow.parquet.write_table(content, f"{root}/data/{name}.parquet")


def medmnist(root, **arrays):
    import numpy as np

    pixels = np.arange(48, dtype=np.uint8).reshape(3, 4, 4)
    usual = {"train_images": pixels, "train_labels": [[0], [1], [0]], "test_images": pixels, "test_labels": [1, 1, 0]}
    Path(root).mkdir(exist_ok=True)
    np.savez(f"{root}/cells.npz", **usual | arrays)
