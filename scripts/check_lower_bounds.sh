#!/usr/bin/env bash
# Install every dependency at its declared lower bound into the folder $1, and run the quickstart there.
set -euo pipefail
cd "$(dirname "$0")/.."
environment=$(realpath -m "${1:?usage: check_lower_bounds.sh FOLDER}")

python3 -m venv "$environment"
python3 - > "$environment/lowest.txt" <<'PYTHON'
import tomllib

project = tomllib.load(open("pyproject.toml", "rb"))["project"]
for requirement in project["dependencies"]:
    print(requirement.split(",")[0].replace(">=", "=="))
PYTHON
"$environment/bin/pip" install --quiet --no-compile --requirement "$environment/lowest.txt" --editable .

cd "$environment"
bin/lpl fit --config quickstart
bin/lpl report runs/quickstart
bin/lpl export --ckpt_path runs/quickstart/checkpoints/last.ckpt --output quickstart.pt2
