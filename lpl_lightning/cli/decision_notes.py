"""What the command line says about decisions."""

from typing import Any

PRIOR_HELP = "How often each class occurs in use: balanced, training, or a table of class and frequency."

_SOURCES = {"out_of_fold": "training images, by cross-validation", "validation": "validation images"}
_DEPENDENT_SCORES = {"temperature": {"ece": "ECE"}, "thresholds": {"macro_f1": "macro-F1", "micro_f1": "micro-F1"}}


def decision_lines(record: dict[str, Any] | None, *, scored_on_val: bool) -> list[str]:
    """Say what was fitted on which images, and which of the scores just shown that flatters."""
    if record is None:
        return []
    kind = "thresholds" if "thresholds" in record else "temperature"
    fitted = "The labels' thresholds were set" if kind == "thresholds" else "The probabilities were calibrated"
    lines = [f"{fitted} on {record['images']:,} {_SOURCES[record['fitted_on']]}."]
    titles = {name: title for name, title in _DEPENDENT_SCORES[kind].items() if name in record["scores"]}
    if scored_on_val and record["fitted_on"] == "validation" and titles:
        fair = ", ".join(f"{title} {100 * record['scores'][name]:.1f}" for name, title in titles.items())
        lines.append(f"On those same images {' and '.join(titles.values())} will be optimistic. Cross-fitted: {fair}.")
    return lines
