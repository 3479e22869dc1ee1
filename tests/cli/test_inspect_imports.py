"""``lpl inspect`` is quick because of what it does not import."""

import subprocess
import sys

from tests.support import layouts

SLOW = {"lightning", "torchvision", "torchmetrics", "pandas", "pyarrow", "scipy", "sklearn", "matplotlib", "timm"}


def test_inspect_imports_no_slow_library():
    for number in range(4):
        layouts.image(f"d/{number % 2}/{number}.png")
    program = "import sys; from lpl_lightning.cli import main; main(['inspect', 'd']); print(*sys.modules)"
    shown = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "4 train" in shown
    assert not SLOW.intersection(shown.splitlines()[-1].split())
