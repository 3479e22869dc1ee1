#!/usr/bin/env bash
# Train on a folder or label table with the recipe that suits its labels, and write the report.
# Usage: demo.sh BIN DATA, where BIN holds `lpl` and `python`.
set -euo pipefail
bin=$1
data=$2

found=$("$bin/lpl" inspect --json --unchecked -- "$data")
task=$("$bin/python" -c 'import json, sys; print(json.load(sys.stdin)["task"])' <<< "$found")
recipe=auto
if [ "$task" = multi_label ]; then
    recipe=auto_multilabel
fi

"$bin/lpl" fit --config "$recipe" --data.root="$data"
"$bin/lpl" report "runs/$recipe"
