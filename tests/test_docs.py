import re
from pathlib import Path

import torch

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
    assert [page.name for page in Path(ROOT, "docs").glob("*.md") if f"](docs/{page.name}) |" not in readme] == []
