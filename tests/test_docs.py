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
