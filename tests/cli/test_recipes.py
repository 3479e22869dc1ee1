"""Every shipped config trains for a step through the real command line, on tiny data in its data set's layout."""

import json
import math
from pathlib import Path

import pytest
import torch

from lpl_lightning.runs.comparison import settings_by_method
from lpl_lightning.runs.configs import find_config, read_yaml
from lpl_lightning.runs.shipped import shipped_names
from tests.support import layouts

FROZEN = ("photos", "auto")  # see test_photos.py and test_race.py
RECIPES = [name for name in shipped_names() if "/" not in name and not name.startswith(FROZEN)]
OVERLAYS = [name for name in shipped_names() if name.startswith("method/")]
ONE_STEP = ["--trainer.max_steps=1", "--trainer.limit_test_batches=1", "--trainer.num_sanity_val_steps=0"]
ONE_STEP += ["--data.batch_size=2", "--data.num_workers=0", "--trainer.enable_progress_bar=false"]
MULTI_LABEL = ("bce", "rs", "rw", "asl", "ntr", "lc", "multilabel", "gcn")


def data_for(recipe):
    if recipe.startswith("quickstart"):
        return []
    if recipe.startswith("cifar"):
        return ["--data.root", layouts.cifar("d", 100 if recipe.startswith("cifar100") else 10)]
    if recipe.startswith("fashion"):
        return ["--data.root", layouts.idx("d")]
    make = {
        "inat2017": lambda root: layouts.inaturalist(root, 2017),
        "inat2018": layouts.inaturalist,
        "imagenet_lt": layouts.path_lists,
        "places_lt": layouts.path_lists,
        "voc_mlt": layouts.voc,
        "coco_mlt": layouts.coco,
        "coco": lambda root: layouts.coco(root, 2014),
        "long_tail": layouts.folders,
        "balanced": layouts.folders,
        "multilabel": lambda root: layouts.table(root, ["a;b", "a", "b", "a"] * 2),
    }[recipe]
    ids = ["--data.reader.train_ids=d/ids"] if recipe.endswith("mlt") else []
    size = [] if recipe in ("long_tail", "balanced", "multilabel") else ["--data.transform.size=64"]
    return ["--data.root", make("d"), "--model.network.weights=null", *size, *ids]


def assert_trained(folder):
    assert math.isfinite(json.loads(Path(folder, "details.json").read_text())["history"][0]["train/loss"])
    metrics = json.loads(Path(folder, "metrics.json").read_text())
    assert metrics.keys() & {"test/top1", "test/map"} and all(0 <= value <= 1 for value in metrics.values())


@pytest.mark.parametrize("recipe", RECIPES)
def test_recipe(lpl, recipe):
    lpl("fit", "--config", recipe, *data_for(recipe), *ONE_STEP, "--trainer.enable_checkpointing=false")
    assert_trained(f"runs/{recipe}")


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_overlay(lpl, overlay):
    multilabel = any(word in MULTI_LABEL for word in overlay.removeprefix("method/").split("_"))
    recipe = "voc_mlt" if multilabel else "cifar10_lt100"
    small = ["--model.network.name=resnet18"] if multilabel else ["--model.network.depth=8"]
    small += ["--trainer.default_root_dir=run"]
    lpl("fit", "--config", recipe, "--config", overlay, *data_for(recipe), *ONE_STEP, *small)
    assert_trained("run")
    assert not torch.load("run/checkpoints/last.ckpt", weights_only=True)["lpl_lightning"]["missing"]


@pytest.mark.parametrize("method", read_yaml(find_config("search/paper")))
def test_the_search_ranges_name_real_options(lpl, method):
    setting = settings_by_method([method], ["search/paper"])[method][-1]
    recipe = "quickstart_multilabel" if "multilabel" in method else "quickstart"
    flags = [f"--{flag}={value}" for flag, value in setting.items()]
    lpl("fit", "--config", recipe, "--config", f"method/{method}", *flags, *ONE_STEP, "--trainer.default_root_dir=run")
    assert_trained("run")
