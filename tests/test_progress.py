import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from lpl_lightning.utilities import progress as module
from lpl_lightning.utilities.files import read_record
from lpl_lightning.utilities.progress import STATUS_FILE_VARIABLE, Status, progress


@pytest.fixture
def clock(monkeypatch):
    now = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    return now


def work(clock, **options):
    with progress("Embedding", 10, "images", done=2, **options) as bar:
        for _ in range(6):
            clock.seconds += 10
            bar.advance()


def test_a_pipe_gets_occasional_plain_lines(clock, capsys):
    work(clock)
    assert capsys.readouterr() == ("", "Embedding: 5/10 images, 00:50 left\nEmbedding: 8/10 images, 00:20 left\n")


def test_a_terminal_gets_a_bar(clock, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(module, "_SECONDS_BEFORE_BAR", 0)
    work(clock)
    shown = capsys.readouterr().err
    assert "\rEmbedding:  20%" in shown and "left" not in shown


def test_a_hidden_loop_still_tells_compare(clock, capsys, monkeypatch):
    monkeypatch.setenv(STATUS_FILE_VARIABLE, "status")
    work(clock, show=False)
    assert capsys.readouterr() == ("", "")
    assert read_record(Path("status"), Status) == Status("Embedding", 8, 10, "images", 20.0)


def test_only_the_first_process_speaks(clock, capsys, monkeypatch):
    monkeypatch.setenv(STATUS_FILE_VARIABLE, "status")
    monkeypatch.setenv("LOCAL_RANK", "1")
    work(clock)
    assert capsys.readouterr() == ("", "") and read_record(Path("status"), Status) is None


def test_a_part_of_a_larger_loop_shows_nothing(clock, capsys):
    with progress("Embedding", 100, "images"):
        work(clock)
    assert capsys.readouterr().err == ""
    work(clock)
    assert capsys.readouterr().err
