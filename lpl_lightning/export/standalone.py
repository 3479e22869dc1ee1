"""The main part of the script that goes beside an ONNX file. ``script.py`` copies it, with all that it uses."""

import argparse
import csv
import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from lpl_lightning.data.images.intensity import Intensity
from lpl_lightning.data.images.opening import decode_with
from lpl_lightning.data.images.pictures import (
    UnreadableImageError,
    decode_picture,
    is_image_name,
    is_visible,
    naming_the_file,
    to_rgb,
)
from lpl_lightning.utilities.files import as_text_cell

SUFFIX = "_predict.py"


def read_picture(path: str, about: dict[str, Any]) -> Image.Image:
    with naming_the_file(path):
        return to_rgb(decode_picture(path, 2 * about["resize"]["size"]))


def read_scientific_image(path: str, about: dict[str, Any]) -> Image.Image:
    with naming_the_file(path):
        return decode_with(Intensity(**about["intensity"]), path, 2 * about["resize"]["size"])


def image_files(path: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    if not path.is_dir():
        yield from [path] if is_image_name(path.name) else []
    elif path.resolve() not in above:  # links may go in circles
        for name in sorted(filter(is_visible, os.listdir(path))):
            yield from image_files(path / name, (*above, path.resolve()))


def network_input(image: Image.Image, resize: dict[str, Any]) -> np.ndarray:
    kept = resize["centre_crop"]
    left, top = [(side - kept * min(image.size)) / 2 if kept else 0 for side in image.size]
    box = (left, top, image.width - left, image.height - top)
    square = image.resize((resize["size"],) * 2, Image.Resampling[resize["resample"].upper()], box)
    return np.asarray(square).transpose(2, 0, 1)[None]


def likeliest(probabilities: np.ndarray, about: dict[str, Any]) -> list[str]:
    """Return class and probability in pairs: the first three, or the labels that reach their thresholds."""
    order = np.argsort(-probabilities, kind="stable")
    thresholds = about["thresholds"]
    chosen = order[:3] if thresholds is None else [at for at in order if probabilities[at] >= thresholds[at]]
    return [cell for at in chosen for cell in (as_text_cell(about["class_names"][at]), f"{probabilities[at]:.6f}")]


def write_rows(rows: list[list[str]], output: Path) -> None:
    header = ["path"]
    for place in range(1, max(3, *map(len, rows)) // 2 + 1):
        header += [f"class_{place}", f"probability_{place}"]
    with output.open("x", encoding="utf-8", errors="backslashreplace", newline="") as file:
        csv.writer(file).writerows([header, *(row + [""] * (len(header) - len(row)) for row in rows)])


def main(read: Callable[[str, dict[str, Any]], Image.Image]) -> None:
    parser = argparse.ArgumentParser(description="Write a CSV of the model's predictions for a folder of images.")
    parser.add_argument("images", type=Path, help="A folder, or one image.")
    parser.add_argument("--output", type=Path, default="predictions.csv")
    parser.add_argument("--model", type=Path, default=__file__.removesuffix(SUFFIX) + ".onnx")
    options = parser.parse_args()
    if options.output.exists() or not options.output.parent.is_dir():
        sys.exit(f"{options.output} exists already, or its folder does not. Name another --output.")
    if not options.model.is_file():
        sys.exit(f"There is no {options.model}. Name the ONNX file with --model.")

    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    session = onnxruntime.InferenceSession(options.model, providers=["CPUExecutionProvider"])
    metadata = session.get_modelmeta().custom_metadata_map  # other tools add entries that are no JSON
    about = {key: json.loads(metadata[key]) for key in ("class_names", "thresholds", "resize", "intensity")}
    rows = []
    skipped = 0
    for path in map(str, image_files(options.images)):
        try:
            inputs = network_input(read(path, about), about["resize"])
        except UnreadableImageError as error:
            print(error, file=sys.stderr)
            skipped += 1
            continue
        rows.append([as_text_cell(path), *likeliest(session.run(None, {"images": inputs})[0][0], about)])
    if not rows:
        sys.exit(f"Found no readable images in {options.images}.")
    write_rows(rows, options.output)
    print(f"Wrote the predictions for {len(rows)} image(s) to {options.output}.")
    if skipped:
        sys.exit(f"{skipped} unreadable image(s) are left out.")
