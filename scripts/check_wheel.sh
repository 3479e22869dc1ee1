#!/usr/bin/env bash
# Build the wheel from the source distribution, install it outside the checkout, and run the quickstart from it.
# Usage: check_wheel.sh PYTHON, whose environment has the dependencies and `build`.
set -euo pipefail
python="$(cd "$(dirname "$1")" && pwd)/$(basename "$1")"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

"$python" -m build --outdir "$scratch" "$(dirname "$0")/.." > "$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
cd "$scratch"
"$python" -m pip install --quiet --no-deps --target site ./*.whl
export PYTHONPATH="$scratch/site"
"$python" site/bin/lpl fit --config quickstart --trainer.enable_progress_bar false
"$python" site/bin/lpl report runs/quickstart
"$python" - <<'PYTHON'
import json
from pathlib import Path

import lpl_lightning

package = Path(lpl_lightning.__file__).resolve().parent
assert package.parent == Path("site").resolve(), f"imported {package}, not the wheel"
assert (package / "py.typed").is_file() and (package / "data/fashion_excerpt/LICENSE").is_file()
assert list((package / "labelling").rglob("*.html"))
assert json.loads(Path("runs/quickstart/metrics.json").read_text())["test/top1"] >= 0.7
print("The wheel works.")
PYTHON
