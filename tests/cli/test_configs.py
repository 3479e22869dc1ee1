import copy
import random
from pathlib import Path

import pytest
import yaml

from lpl_lightning import LPLError
from lpl_lightning.runs.configs import CommandLine, apply_flag, flag_name, merge, nested, value_at


def merged(*args):
    line = CommandLine.split(args)
    config = line.configs_over({})
    for flag in line.flags:
        config = apply_flag(config, flag)
    return config


def model(*args):
    return merged(*args)["model"]["init_args"]


def test_a_part_that_names_its_class_starts_afresh_and_others_merge():
    assert model("-c", "quickstart", "-c", "method/drw", "-c", "method/focal")["loss"] == {"class_path": "Focal"}
    loss = model("-c", "coco_mlt", "-c", "method/r_bce", "-c", "method/ntr_coco")["loss"]["init_args"]
    assert loss == {"focal": False, "weight_centre": 0.2, "negative_scale": 2}


def test_a_flag_with_another_class_inherits_no_arguments():
    merged = model("-c", "quickstart", "-c", "method/isda_diagonal", "--model.perturbation", "LogitAdjustment")
    assert merged["perturbation"] == "LogitAdjustment"


@pytest.mark.parametrize("text", ["007", "no", ",", "a: b", "[x] y", "null"])
def test_nested_flags_keep_their_text_or_null(lpl, capsys, text):
    with pytest.raises(SystemExit):
        lpl(
            "fit",
            "-c",
            "quickstart",
            "--data.reader=LabelTable",
            f"--data.reader.label_column={text}",
            "--print_config",
        )
    reader = yaml.safe_load(capsys.readouterr().out)["data"]["init_args"]["reader"]
    assert reader["init_args"]["label_column"] == (None if text == "null" else text)


def test_a_folder_that_looks_like_a_comment_is_not_lost():
    config = merged("-c", "quickstart", "--data.root", "#1")
    assert config["data"]["init_args"]["root"] == "./#1"


def test_a_member_of_a_compose_has_flags():
    members = model("-c", "quickstart", "--model.perturbation.1.bound", "2")["perturbation"]["init_args"]
    assert members["perturbations"][1]["init_args"]["bound"] == "2"
    with pytest.raises(LPLError, match="member 2"):
        model("-c", "quickstart", "--model.perturbation.2.bound", "2")


def test_own_files_extend_files_beside_them_and_shipped_names():
    Path("mine").mkdir()
    Path("mine/a.yaml").write_text("extends: quickstart\nmodel: {init_args: {lr: 1}}", encoding="utf-16")
    Path("mine/b.yaml").write_text("extends: a.yaml\nmodel: {head: CosineHead}")
    merged = model("--config=mine/b.yaml")
    assert (merged["lr"], merged["head"], merged["network"]["class_path"]) == (1, "CosineHead", "SmallConvNet")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("extends: bad.yaml", "extends itself"),
        ("a: [", "not valid YAML"),
        ("- a", "must hold keys"),
        ("a: &a [*a]", "limit"),
    ],
)
def test_bad_files_are_named(text, message):
    Path("bad.yaml").write_text(text)
    with pytest.raises(LPLError, match=f"bad.yaml.*{message}"):
        model("-c", "bad.yaml")


def test_a_flag_with_the_same_class_keeps_its_arguments():
    assert model("-c", "coco", "--model.network=TorchvisionBackbone") == model("-c", "coco")
    assert model("-c", "coco", "--model=my.Classifier") == model("-c", "coco")
    assert merged("-c", "coco", "--data.class_path=my.Data")["data"] == "my.Data"


@pytest.mark.parametrize("unset", ["{}", "{loss: null}"])
@pytest.mark.parametrize(
    ("overlay", "arguments"),
    [
        ("r_bce", {"focal": False}),
        ("r_bce_focal", {"focal": True}),
        ("ntr", {"focal": True, "negative_scale": 5}),
        ("ntr_coco", {"focal": True, "negative_scale": 2}),
    ],
)
def test_an_overlay_names_its_loss_where_the_recipe_has_none(unset, overlay, arguments):
    Path("bare.yaml").write_text(f"model: {{class_path: MultiLabelClassifier, init_args: {unset}}}")
    loss = model("-c", "bare.yaml", "-c", f"method/{overlay}")["loss"]
    assert loss == {"class_path": "RebalancedBCE", "init_args": arguments}


def test_the_last_value_for_each_place_wins_and_the_inputs_stay_whole():
    places = [("data", "batch_size"), ("model", "lr"), ("model", "network", "widths"), ("trainer", "max_epochs")]
    places += [("model", "perturbation", "perturbations", member, "strength") for member in "01"]
    config = merged("-c", "quickstart")
    expected = {place: value_at(config, place) for place in places}
    for value, place in enumerate(random.Random(0).choices(places, k=40)):
        before, untouched = config, copy.deepcopy(config)
        config = merge(config, nested(place, value))
        expected[place] = value
        assert before == untouched and {each: value_at(config, each) for each in places} == expected, flag_name(place)
