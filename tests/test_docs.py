import inspect
import re
from pathlib import Path

import pytest
import torch

from lpl_lightning import (
    LongTailDataModule,
    MultiLabelClassifier,
    MultiLabelLongTailDataModule,
    SingleLabelClassifier,
    __version__,
    losses,
    modules,
    perturbations,
)
from lpl_lightning.checkpoints.header import FORMAT_VERSION
from lpl_lightning.runs.shipped import shipped_names
from tests.support import layouts
from tests.support.commands import fit
from tests.support.training import ROOT


def test_the_snippets_on_extending_run_in_order(lpl):
    lpl(*fit(layouts.folders("d"), "runs/quickstart"))
    layouts.image("shoe.jpg")
    code = "\n".join(re.findall(r"```python\n(.*?)```", Path(ROOT, "docs/extending.md").read_text("utf-8"), re.DOTALL))
    names = {"__name__": "snippets"}
    exec(code.replace("max_epochs=3", "fast_dev_run=True"), names)
    for size in (1, 5):
        images = torch.randn(size, *names["images"].shape[1:])
        torch.testing.assert_close(names["program"].module()(images), names["model"](images))
    margins = names["RarityMargin"]([4, 1])(torch.zeros(1, 2), torch.tensor([1]))
    torch.testing.assert_close(margins, -torch.tensor([[1.0, 4.0]]).log())


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in [*Path(ROOT).glob("*.md"), *Path(ROOT, "docs").glob("*.md")]:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose_of(page)):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_readme_lists_every_page():
    readme = Path(ROOT, "README.md").read_text("utf-8")
    assert [page.name for page in Path(ROOT, "docs").glob("*.md") if f"](docs/{page.name}) |" not in readme] == [
        "index.md"
    ]


@pytest.mark.parametrize(
    "kind", [LongTailDataModule, MultiLabelLongTailDataModule, SingleLabelClassifier, MultiLabelClassifier]
)
def test_help_shows_and_describes_every_argument(kind):
    names = list(inspect.signature(kind).parameters)
    assert {"batch_size", "imbalance_ratio"} <= set(names) or {"perturbation", "optimizer"} <= set(names)
    assert [name for name in names if f"\n    {name}: " not in kind.__doc__] == []


def test_each_method_names_a_shipped_config_and_has_a_paper_and_an_example():
    bases = (perturbations.Perturbation, perturbations.Compose, losses.Loss)
    methods = [getattr(package, name) for package in (perturbations, losses) for name in package.__all__]
    for method in {*methods, modules.SharpnessAware, modules.Mixup, modules.CutMix, modules.SecondStage} - {*bases}:
        configs = re.findall(r"``(method/\w+)``", method.__doc__.partition("Config: ")[2])
        assert configs and set(configs) <= set(shipped_names()) and ">>>" in method.__doc__, method
        assert "Paper: " in method.__doc__ or method in (losses.BCE, losses.CrossEntropy), method


def test_the_version_tells_releases_with_other_formats_apart():
    assert int(__version__.split(".")[1]) >= FORMAT_VERSION or not __version__.startswith("0.")
