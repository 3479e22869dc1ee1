import warnings

from lpl_lightning.runs.console import without_chatter
from tests.support import layouts
from tests.support.commands import fit


def test_a_fit_ends_with_how_good_on_what_and_what_to_run(lpl, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    *_, score, _, basis, _, saved, report, predict = lpl(
        *fit(layouts.folders("d")), "--trainer.max_epochs=0"
    ).splitlines()
    assert score.startswith("The model names the right class for") and basis == "This was measured on 6 test images."
    assert saved == "Saved in run" and report.endswith("lpl report run")
    assert predict.endswith("lpl predict --ckpt_path run/checkpoints/last.ckpt --data.root FOLDER")


def test_a_run_without_scores_advises_only_what_would_work(lpl):
    printed = lpl(*fit(layouts.folders("d", {"train": {"a": 3, "b": 3}})), "--trainer.max_epochs=0")
    assert "%" not in printed and "--data.test_fraction 0.1" in printed
    lone = layouts.folders("e", {"train": {"a": 1, "b": 1}})
    printed = lpl(*fit(lone), "--trainer.max_epochs=0", "--data.test_fraction=0.1")
    assert "%" not in printed and "test_fraction" not in printed and "Add images" in printed


def test_no_deprecation_shows_even_if_a_library_asks_for_it():
    with warnings.catch_warnings():
        shown = []
        warnings.showwarning = lambda message, *_: shown.append(str(message))
        with without_chatter():
            warnings.simplefilter("always")
            warnings.warn("old", DeprecationWarning, stacklevel=1)
            warnings.warn("will change", FutureWarning, stacklevel=1)
            warnings.warn("x is deprecated", UserWarning, stacklevel=1)
            warnings.warn("news", UserWarning, stacklevel=1)
    assert shown == ["news"]
