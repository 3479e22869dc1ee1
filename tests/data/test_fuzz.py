"""Whatever happens to a label file, a reader returns sound data or raises our own error.

``LPL_FUZZ_ROUNDS`` asks for a longer run.
"""

import os
import random
from pathlib import Path

import pytest

from lpl_lightning import LPLError
from lpl_lightning.readers import read_data
from lpl_lightning.readers.reading import read_prediction_data
from tests.support import exports, layouts

PIECES = [
    *(bytes([n]) for n in b'\0\n\r\t ",;|/\\[]{}<>&-1.\xff'),
    b"null",
    b"1e999",
    b"\xef\xbb\xbf",
    b"9" * 30,
    b"[]",
]
LAYOUTS = {
    "table": (lambda root: layouts.table(root, ["a,train", "b,train", "a;b,val"], "image,label,split"), "*.csv"),
    "indicators": (lambda root: layouts.table(root, ["1,0", "1,1", "0,0"], "image,a,b"), "*.csv"),
    "lists": (layouts.path_lists, "*.txt"),
    "inaturalist": (layouts.inaturalist, "*.json"),
    "coco": (layouts.coco, "*.json"),
    "voc": (layouts.voc, "*.[tx][xm][tl]"),
    "cifar": (lambda root: layouts.cifar(root, train=[0, 1, 2, 3, 4], test=[0]), "*batch*"),
    "idx": (layouts.idx, "*.gz"),
    "yolo": (exports.yolo, "*.[ty][xa][tm]*"),
    "voc files": (exports.voc_files, "*.xml"),
    "cub": (exports.cub, "*.txt"),
    "workbook": (exports.workbook_beside_folders, "*.xlsx"),
    "json lines": (lambda root: exports.hugging_face(root, "jsonl"), "*.jsonl"),
    "label studio": (exports.label_studio, "*.json"),
    "celeba": (exports.celeba, "*.txt"),
    "camtrap dp": (exports.camtrap_dp, "*.[cj]s[vo]*"),
    "ecotaxa": (exports.ecotaxa, "*.tsv"),
    "timelapse": (exports.timelapse, "*.csv"),
    "wildlife insights": (exports.wildlife_insights, "*.csv"),
    "labelme": (exports.labelme, "*.json"),
    "parquet": (exports.parquet, "*.parquet"),
    "medmnist": (exports.medmnist, "*.npz"),
}
SLOW = ("workbook", "camtrap dp", "ecotaxa", "timelapse", "wildlife insights", "labelme", "parquet", "medmnist")


def mutated(data, rng):
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(min(len(data), rng.choice([200, len(data)])) + 1)
        end = start + rng.choice([0, 1, 1, 3, 12, len(data)])
        data = data[:start] + rng.choice([b"", rng.choice(PIECES), rng.randbytes(1), data[start:end] * 2]) + data[end:]
    return data


@pytest.mark.parametrize("name", [*LAYOUTS, "unlabelled"])
def test_mutated_files(name):
    make, pattern = LAYOUTS.get(name, LAYOUTS["table"])
    make("d")
    rng, files, outcomes = random.Random(0), sorted(p for p in Path("d").rglob(pattern) if p.is_file()), set()
    for _ in range(int(os.environ.get("LPL_FUZZ_ROUNDS", 30 if name in SLOW else 100))):
        path = rng.choice(files)
        whole = path.read_bytes()
        path.write_bytes(mutated(whole, rng))
        try:
            catalog = read_prediction_data(path) if name == "unlabelled" else read_data("d")
        except LPLError as error:
            outcomes.add("refused")
            assert len(str(error).splitlines()) <= 2
        else:
            outcomes.add("bad rows" if catalog.problems else "read")
            for split in catalog.splits.values():
                assert len(split) > 0 and len(split.labels.counts) == len(catalog.class_names)
        path.write_bytes(whole)
    assert "read" in outcomes and len(outcomes) > 1
