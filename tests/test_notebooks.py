import nbformat
import pytest
from nbclient import NotebookClient

from tests.support.training import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_runs_and_shows_a_result(path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = NotebookClient(nbformat.read(path, 4), timeout=400, kernel_name="python3").execute()
    assert notebook.cells[-1].get("outputs") or notebook.cells[-2].outputs
