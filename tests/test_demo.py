"""``make demo DATA=...``, with a stand-in for ``lpl`` that records its arguments."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.training import ROOT

RECORDER = """#!{python}
import json, sys
print(json.dumps(sys.argv[1:]), file=open({log!r}, "a"))
print(json.dumps({{"task": {task!r}}}))
"""


@pytest.mark.parametrize(("task", "recipe"), [("single_label", "auto"), ("multi_label", "auto_multilabel")])
def test_the_recipe_suits_the_labels_and_the_path_stays_text(tmp_path, task, recipe):
    log = tmp_path / "calls"
    Path("lpl").write_text(RECORDER.format(python=sys.executable, log=str(log), task=task))
    Path("lpl").chmod(0o755)
    Path("python").symlink_to(sys.executable)
    data = """my "photos" $(HOME) `id`; it's"""
    command = ["make", "--old-file=.venv/installed", "demo", f"BIN={tmp_path}", f"DATA={data}"]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    assert [json.loads(line) for line in log.read_text().splitlines()] == [
        ["inspect", "--json", "--unchecked", "--", data],
        ["fit", "--config", recipe, f"--data.root={data}"],
        ["report", f"runs/{recipe}"],
    ]
