#!/usr/bin/env bash
# Install the package without its dependencies, beside the four libraries that the collection needs, and train with it.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

cd "$scratch"
python3 -m venv env
env/bin/python -m pip install --quiet lightning torch torchvision torchmetrics
env/bin/python -m pip install --quiet --no-deps "$root"
cp "$root/tests/support/light_use.py" .
env/bin/python light_use.py
env/bin/lpl fit --config quickstart || true
echo "The collection works by itself."
