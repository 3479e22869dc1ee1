import nbformat
import pytest
from nbclient import NotebookClient

from tests.support.hub_models import save_model
from tests.support.training import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_runs_and_shows_a_result(path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    save_model("facebook/dinov2-small")  # a tiny model in a folder of that name stands in for the hub's
    notebook = NotebookClient(nbformat.read(path, 4), timeout=400, kernel_name="python3").execute()
    assert notebook.cells[-1].get("outputs") or notebook.cells[-2].outputs
