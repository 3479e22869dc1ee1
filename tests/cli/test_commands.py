import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from lpl_lightning import SingleLabelClassifier
from lpl_lightning.data import SmallImages, open_image
from tests.support import layouts
from tests.support.commands import fit, read, rows
from tests.support.training import ROOT, assert_same_state

CHECKPOINT = "run/checkpoints/last.ckpt"


@pytest.mark.parametrize(
    ("recipe", "key", "least"), [("quickstart", "top1", 0.7), ("quickstart_multilabel", "map", 0.6)]
)
def test_the_quickstarts_learn(lpl, recipe, key, least):
    output = lpl("fit", "--config", recipe, "--trainer.max_epochs=4")
    score = read(f"runs/{recipe}/metrics.json")[f"test/{key}"]
    assert score >= least and f"{100 * score:.1f}" in output


def test_a_checkpoint_is_enough_to_validate_and_test(lpl):
    lpl(*fit(layouts.folders("d")), "--config", "method/ldam", "--data.val_fraction=0.2")
    metrics = read("run/metrics.json")
    assert "test/top1_few" in metrics and "test/top1_many" not in metrics
    lpl("validate", "--ckpt_path", CHECKPOINT)
    lpl("test", "--ckpt_path", CHECKPOINT, "--model.perturbation=null")
    assert read("run/validate/metrics.json") | read("run/test/metrics.json") == pytest.approx(metrics)
    shutil.move("d/test", "new")
    shutil.rmtree("d")
    lpl("test", "--ckpt_path", CHECKPOINT, "--data.test_root=new", "--trainer.default_root_dir=other")
    assert read("other/metrics.json") == pytest.approx(read("run/test/metrics.json"))


def test_a_test_root_is_scored_on_the_label_column_of_training(lpl):
    table = layouts.table("d", ["b,a", "a,b"] * 4, "image,label,checked")
    reader = ["--data.reader=LabelTable", "--data.reader.label_column=checked"]
    lpl(*fit(table), *reader, "--data.test_root", layouts.table("e", ["a", "b"] * 4))
    assert read("run/metrics.json")["test/top1"] != 0.5
    lpl("test", "--ckpt_path", CHECKPOINT, "--data.test_root", table)
    assert read("run/test/metrics.json") == pytest.approx(read("run/metrics.json"))


def test_the_saved_config_repeats_the_run_and_the_earlier_one_is_kept(lpl):
    lpl(*fit(layouts.folders("d")))
    lpl("test", "--ckpt_path", CHECKPOINT)
    lpl("fit", "--config", "run/config.yaml")
    assert Path("run/previous/1/test/metrics.json").is_file() and not Path("run/test/metrics.json").exists()
    assert read("run/metrics.json") == read("run/previous/1/metrics.json")
    earlier = "run/previous/1/checkpoints/last.ckpt"
    assert_same_state(*(torch.load(path)["state_dict"] for path in (CHECKPOINT, earlier)), 0)
    lpl("fit", "--config", "run/config.yaml", "--data.root=typo", fails=True)
    assert Path(CHECKPOINT).is_file() and not Path("run/previous/2").exists()


def test_flags_win_over_the_checkpoint(lpl):
    lpl(*fit(layouts.folders("d")))
    lpl("fit", "--ckpt_path", CHECKPOINT, "--trainer.max_epochs=4", "--model.perturbation.0.strength=2")
    assert SingleLabelClassifier.load_from_checkpoint(CHECKPOINT).perturbation[0].strength == 2
    assert [epoch["epoch"] for epoch in read("run/details.json")["history"]] == [1, 2, 3, 4]
    with pytest.warns(UserWarning, match="keeps the checkpoint's optimiser settings"):
        lpl("fit", "--ckpt_path", CHECKPOINT, "--model.optimizer.lr=0.5")


def test_predict_needs_no_training_data_and_uses_the_stored_transform(lpl):
    lpl(*fit(layouts.folders("d", {"train": {"=1+1": 8, "007": 4, "a,b": 4}})), "--trainer.max_epochs=20")
    shutil.rmtree("d")
    paths = [str(layouts.image(f"@new/{n}.jpg", n, (30, 50))) for n in range(3)]
    lpl("predict", "--ckpt_path", CHECKPOINT, "--data.root=@new", "--top_k=2")
    predictions, model = rows("predictions.csv"), SingleLabelClassifier.load_from_checkpoint(CHECKPOINT).eval()
    assert [row["path"] for row in predictions] == [f"'{path}" for path in paths]
    assert [row["class_1"] for row in predictions] == ["'=1+1", "007", "a,b"]
    assert torch.equal(model.data_info.build_transform()(open_image(paths[1])), SmallImages(8)(open_image(paths[1])))
    best = model(SmallImages(8)(open_image(paths[1]))[None]).softmax(1).topk(2).values[0].tolist()
    assert [float(predictions[1][f"probability_{n}"]) for n in (1, 2)] == pytest.approx(best, abs=1e-5)
    Path("list.txt").write_text("\n".join(paths[::-1]))
    lpl("predict", "--ckpt_path", CHECKPOINT, "--data.root=list.txt", "--top_k=2", "--output=listed.csv")
    assert rows("listed.csv") == predictions[::-1]
    assert "other than predictions" in lpl("predict", "--ckpt_path", CHECKPOINT, "--output=list.txt", fails=True)


def test_predict_gives_the_labels_over_a_threshold(lpl):
    lpl(*fit(layouts.table("d", ["a;b", "b", "c", "a"] * 3), recipe="quickstart_multilabel"))
    found = {}
    for threshold in (0, 0.45, 1):
        lpl("predict", "--ckpt_path", CHECKPOINT, "--data.root=d", f"--threshold={threshold}")
        found[threshold] = [[float(v) for k, v in row.items() if "prob" in k and v] for row in rows("predictions.csv")]
    assert len(found[0]) == 12 and all(len(row) == 3 for row in found[0]) and not any(found[1])
    assert found[0.45] == [[value for value in row if value >= 0.45] for row in found[0]]


def test_a_network_of_the_users_own(lpl):
    network = '{"class_path": "tests.support.commands.Flat"}'
    Path("own.yaml").write_text(f"extends: long_tail\nmodel: {{network: {network}}}\ntrainer: {{max_epochs: 1}}")
    lpl("fit", "--config=own.yaml", "--data.root", layouts.folders("d"), "--trainer.default_root_dir=run")
    assert "config.yaml" in lpl("test", "--ckpt_path", CHECKPOINT, fails=True)
    metrics = read("run/metrics.json")
    lpl("test", "--ckpt_path", CHECKPOINT, "--config=run/config.yaml")
    assert read("run/metrics.json") == pytest.approx(metrics)


def test_a_scheduler_of_pytorch_is_not_lost_on_resuming(lpl):
    scheduler = ["--model.scheduler=torch.optim.lr_scheduler.StepLR", "--model.scheduler.step_size=1"]
    lpl(*fit(layouts.folders("d")), *scheduler)
    lpl("test", "--ckpt_path", CHECKPOINT)
    assert "its scheduler" in lpl("fit", "--ckpt_path", CHECKPOINT, "--trainer.max_epochs=4", fails=True)
    lpl("fit", "--ckpt_path", CHECKPOINT, "--trainer.max_epochs=4", "--config=run/config.yaml")
    assert torch.load(CHECKPOINT)["lr_schedulers"][0]["last_epoch"] >= 3


def test_fast_dev_run_writes_no_results(lpl):
    lpl(*fit(layouts.folders("d")), "--trainer.fast_dev_run=true")
    assert not list(Path().glob("run/*.json"))


@pytest.mark.parametrize(
    ("args", "words"),
    [
        ("train", "no command 'train'"),
        ("fti", "Did you mean fit?"),
        ("fit", "--config auto or auto_multilabel"),
        ("fit --confg quickstart", "Did you mean --config?"),
        ("test --ckpt x", "Did you mean --ckpt_path?"),
        ("report . --outptu a.html", "Did you mean --output?"),
        ("compare -c quickstart --methods cee --seed 1", "Did you mean --seeds?"),
        ("fit quickstart", "--config"),
        ("fit --config quikstart", "Did you mean quickstart"),
        ("fit --config long_tail --model.network.weights null", "--data.root"),
        ("fit --config quickstart --data.root nowhere", "nowhere does not exist"),
        ("fit --config quickstart --data.batch_size 0", "batch_size must be at least 1"),
        ("fit --config quickstart --data.batch_size many", "--data.batch_size: Expected int"),
        ("fit --config quickstart --data.batchsize 3", "--data.batchsize. Did you mean --data.batch_size?"),
        ("fit --config quickstart --epochs 3", "Did you mean --trainer.max_epochs?"),
        ("fit --config quickstart --model.netwrk.widths [3]", "Did you mean --model.network.widths?"),
        ("fit --config quickstart --model.perturbation.1.bund 1", "Did you mean --model.perturbation.1.bound?"),
        ("fit --config quickstart --model.loss.beta 1", "Set --model.loss first"),
        ("fit --config quickstart --model.network TimmBackbone", "--model.network.name is needed"),
        ("fit --config quickstart --model.perturbation torch.nn.ReLU", "is not a Perturbation"),
        ("fit --config quickstart --trainer.max_epoch x", "--trainer.max_epochs: Expected int or null, not 'x'"),
        ("fit -c quickstart --trainer.callbacks+=Timer --trainer.callbacks.duraton 1", "callbacks.duration?"),
        ("fit --config quickstart --nonsense 3", "nonsense"),
        ("fit --config quickstart --model.perturbation LLP", "--model.perturbation: There is no class LLP"),
        ("fit --config quickstart --model.perturbation.1.bound -1", "bound must be at least 0"),
        ("fit --config quickstart --model.optimizer.lr -1", "learning rate"),
        ("fit --config quickstart --trainer.strategy dpp", "dpp"),
        ("fit --config quickstart --config method/lc", "LogitCompensation is a multi-label method"),
        ("fit --config quickstart_multilabel --config method/la", "LogitAdjustment is a single-label method"),
        ("fit --config quickstart --model.network.widths [4] --model.lr 1e38", "Lower the learning rate"),
        ("test --config quickstart", "--ckpt_path"),
        ("predict --ckpt_path gone.ckpt", "gone.ckpt"),
        ("inspect nowhere", "nowhere"),
        ("inspect", "path"),
        ("report .", "no finished run"),
        ("compare --config quickstart", "--methods"),
        ("compare --config quickstart --methods cee", "cee"),
    ],
)
def test_bad_input_gets_a_short_message(lpl, args, words):
    assert words in lpl(*args.split(), fails=True)


def test_inspect(lpl):
    (layouts.folders("d") / "test/owl/1.png").write_text("")
    found = json.loads(lpl("inspect", "d", "--json"))
    assert found["task"] == "single_label" and found["imbalance_ratio"] == 4
    assert found["splits"]["train"] == {"images": 14, "counts": {"cat": 8, "dog": 4, "owl": 2}}
    assert all(
        part in lpl("inspect", "d")
        for part in ("image folders", "14 train, 6 test", "(under 20 images): 3 of 3", "owl/1.png")
    )


def test_inspect_takes_the_readers_options(lpl):
    table = layouts.table("t", ["a,x", "b,x"], "image,label,place")
    found = json.loads(lpl("inspect", table, "--json", "--data.reader=LabelTable", "--data.reader.label_column=place"))
    assert found["splits"]["train"]["counts"] == {"x": 2}


def test_help_names_commands_and_configs(lpl):
    assert all(word in lpl("--help") for word in ("compare", "cifar100_lt_small", "method/la_lpl"))


@pytest.mark.parametrize("command", ["fit", "validate", "test", "predict"])
def test_the_quick_help_has_each_flag_of_the_real_parser_but_the_trainers(lpl, capsys, command):
    def listed(flag):
        with pytest.raises(SystemExit):
            lpl(command, flag)
        return re.findall(r"^  (--[\w.]+)", capsys.readouterr().out, re.MULTILINE)

    quick, whole = listed("--help"), listed("--trainer.help")
    assert {flag for flag in whole if "." not in flag} - {"--config"} == {flag for flag in quick if "." not in flag} - {
        "--config"
    }
    assert quick.index("--ckpt_path") < quick.index("--trainer") and "--trainer.max_epochs" in whole


@pytest.mark.parametrize("recipe", [[], ["--config=quickstart_multilabel"]])
def test_a_parts_help_comes_with_and_without_a_config(lpl, capsys, recipe):
    with pytest.raises(SystemExit) as stop:
        lpl("fit", *recipe, "--model.perturbation.help", "LPL")
    assert not stop.value.code and "bound_spread" in capsys.readouterr().out


def test_help_and_methods_import_only_what_they_need():
    code = """
import sys
from lpl_lightning.cli import main
main(["--help"]), main(["--version"])
for command in ("fit", "validate", "test", "predict", "export", "inspect", "label", "suggest", "compare", "report"):
    try:
        main([command, "--config=auto", "--help"])
    except SystemExit as stop:
        assert not stop.code
assert "torch" not in sys.modules
from lpl_lightning.perturbations import LPL
assert "lightning" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True).stderr == ""


def test_a_checkpoint_alone_resumes_the_strong_recipe_with_its_training_aids(lpl):
    flags = ["--config=cifar10_lt100_strong", "--config=method/averaging", "--config=method/second_stage"]
    flags += ["--data.root", layouts.cifar("d", 10), "--data.num_workers=0", "--model.network.depth=8"]
    flags += ["--trainer.max_epochs=4", "--model.scheduler.warmup_epochs=1"]
    keep_each = '{class_path: ModelCheckpoint, init_args: {dirpath: each, filename: "{epoch}", save_top_k: -1}}'
    lpl("fit", *flags, "--trainer.default_root_dir=whole", f"--trainer.callbacks+={keep_each}")
    lpl("fit", "--ckpt_path=each/epoch=1.ckpt", "--trainer.default_root_dir=resumed")
    whole = torch.load("whole/checkpoints/last.ckpt")["state_dict"]
    assert_same_state(torch.load("resumed/checkpoints/last.ckpt")["state_dict"], whole)
