"""Time ``lpl inspect`` on ten images against the import of torch, each in new processes that take turns.

python benchmarks/inspect_start.py
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image


def seconds(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for number in range(10):
            path = Path(folder, f"class{number % 2}", f"{number}.jpg")
            path.parent.mkdir(exist_ok=True)
            Image.effect_noise((640, 480), 50).save(path)
        pairs = [(seconds("-c", "import torch"), seconds("-m", "lpl_lightning", "inspect", folder)) for _ in range(5)]
    torch, inspect = map(statistics.median, zip(*pairs, strict=True))
    print(f"import torch: {torch:.2f} s; lpl inspect: {inspect:.2f} s, or {inspect / torch:.2f} times as long")


if __name__ == "__main__":
    main()
