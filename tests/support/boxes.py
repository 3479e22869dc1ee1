"""Images with coloured boxes, and their labels in each format."""

import json
from pathlib import Path

import numpy as np
from PIL import Image

WIDTH, HEIGHT = 64, 40
COLOURS = {"fox": (220, 0, 0), "hare": (0, 220, 0), "owl": (0, 0, 220)}


def scenes(root="d", count=4, seed=0, prefix=""):
    """Write images of three boxes each, and return the (class, corners) of each file name."""
    random = np.random.RandomState(seed)
    Path(root).mkdir(parents=True, exist_ok=True)
    found = {}
    for number in range(count):
        pixels = random.randint(0, 30, (HEIGHT, WIDTH, 3))
        boxes = found[f"{prefix}{number}.png"] = []
        for place, name in enumerate(random.permutation(list(COLOURS)).tolist()):
            left, top, width, height = random.randint((0, 0, 5, 5), (5, 15, 16, 25)).tolist()
            left += 21 * place
            pixels[top : top + height, left : left + width] += COLOURS[name]
            boxes.append((name, (left, top, left + width, top + height)))
        Image.fromarray(pixels.astype(np.uint8)).save(Path(root, f"{prefix}{number}.png"))
    return found


def coco(root, images, size=(WIDTH, HEIGHT), **keys):
    """``keys`` give each image a further key."""
    entries, annotations = [], []
    for number, (file, boxes) in enumerate(images.items()):
        more = {key: values[number] for key, values in keys.items()}
        entries.append({"id": number, "file_name": file, "width": size[0], "height": size[1], **more})
        for name, (left, top, right, bottom) in boxes:
            box = [left, top, right - left, bottom - top]
            annotations.append({"image_id": number, "category_id": list(COLOURS).index(name), "bbox": box})
    categories = [{"id": number, "name": name} for number, name in enumerate([*COLOURS, "unused"])]
    document = {"images": entries, "annotations": annotations, "categories": categories}
    Path(root, "boxes.json").write_text(json.dumps(document))


def yolo(root, images):
    Path(root, "classes.txt").write_text("\n".join(COLOURS))
    for file, boxes in images.items():
        lines = []
        for name, box in boxes:
            left, top, right, bottom = _shares(box)
            numbers = [(left + right) / 2, (top + bottom) / 2, right - left, bottom - top]
            lines.append(f"{list(COLOURS).index(name)} " + " ".join(f"{number:.6f}" for number in numbers))
        Path(root, file).with_suffix(".txt").write_text("\n".join(lines))


def voc(root, images):
    for file, boxes in images.items():
        corners = "<xmin>{}</xmin><ymin>{}</ymin><xmax>{}</xmax><ymax>{}</ymax>"
        objects = [
            f"<object><name>{name}</name><bndbox>{corners.format(*box)}</bndbox></object>" for name, box in boxes
        ]
        size = f"<size><width>{WIDTH}</width><height>{HEIGHT}</height></size>"
        Path(root, file).with_suffix(".xml").write_text(f"<annotation>{size}{''.join(objects)}</annotation>")


def labelme(root, images):
    """The rectangles are drawn from the bottom right."""
    for file, boxes in images.items():
        shapes = [{"label": name, "points": [box[2:], box[:2]], "shape_type": "rectangle"} for name, box in boxes]
        document = {"version": "5.4.1", "flags": {}, "shapes": shapes, "imagePath": file, "imageData": None}
        document |= {"imageHeight": HEIGHT, "imageWidth": WIDTH}
        Path(root, file).with_suffix(".json").write_text(json.dumps(document))


def table(root, images, header="xmin,ymin,xmax,ymax", cells="{0},{1},{2},{3}"):
    """``cells`` may also name the width ``w``, the height ``h``, and the centre ``x``, ``y`` in shares of the sides."""
    lines = [f"image,label,{header}"]
    for file, boxes in images.items():
        for name, box in boxes:
            left, top, right, bottom = _shares(box)
            derived = {"w": box[2] - box[0], "h": box[3] - box[1], "x": (left + right) / 2, "y": (top + bottom) / 2}
            lines.append(f"{file},{name},{cells.format(*box, **derived, rw=right - left, rh=bottom - top)}")
    Path(root, "boxes.csv").write_text("\n".join(lines) + "\n")


def megadetector(root, images, confidences=(0.9, 0.3, 0.1)):
    entries = [{"file": "broken.png", "failure": "Failure image access"}]
    for file, boxes in images.items():
        detections = []
        for (_, box), confidence in zip(boxes, confidences, strict=True):
            left, top, right, bottom = _shares(box)
            detections.append({"category": "1", "conf": confidence, "bbox": [left, top, right - left, bottom - top]})
        entries.append({"file": file, "detections": detections})
    Path(root, "md.json").write_text(json.dumps({"images": entries, "detection_categories": {"1": "animal"}}))


def _shares(box):
    return box[0] / WIDTH, box[1] / HEIGHT, box[2] / WIDTH, box[3] / HEIGHT
