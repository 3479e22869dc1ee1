"""A cross-validation's record as rows of text."""

import re
from typing import Any

from lpl_lightning.utilities.messages import TextTable, aligned, percent, without_empty_columns

_TITLES = {"balanced_top1": ("balanced top-1", "rare classes"), "map": ("mAP", "rare labels")}
_ABBREVIATIONS = {
    "CE": "cross-entropy",
    "BCE": "binary cross-entropy",
    "ASL": "asymmetric loss",
    "LA": "logit adjustment of strength λ",
    "LPL": "logit perturbation of size Δε",
}


def candidate_rows(record: dict[str, Any]) -> TextTable:
    """Return a header and one row per method and setting, the best first, in percent."""
    rows = [["method", "setting", *_TITLES[record["score"]], "against the best", "95% interval", "verdict"]]
    for row in sorted(record["candidates"], key=lambda row: (not row["chosen"], -row["score"])):
        interval = f"{100 * row['low']:+.1f} to {100 * row['high']:+.1f}"
        against = [f"{100 * row['difference']:+.1f}", interval, "tie" if row["tie"] else "worse"]
        scores = [percent(row["score"]), percent(row["rare_score"])]
        rows.append([row["method"], row["setting"], *scores, *(["", "", "chosen"] if row["chosen"] else against)])
    return rows


def race_rows(race: list[dict[str, Any]], score_name: str) -> TextTable:
    """Return a header and one row per backbone, the best first."""
    rows = [["backbone", _TITLES[score_name][0], "ms per image", "verdict", "note"]]
    for row in sorted(race, key=lambda row: (not row["chosen"], row["score"] is None, -(row["score"] or 0))):
        verdict = "chosen" if row["chosen"] else "left out" if row["score"] is None else ""
        time = "" if row.get("seconds_per_image") is None else f"{1000 * row['seconds_per_image']:,.0f}"
        rows.append([row["backbone"], percent(row["score"]), time, verdict, row.get("note") or ""])
    return rows


def dropped_early(record: dict[str, Any]) -> list[str]:
    """Return a sentence that names the methods which are not in the table, if there are any."""
    names = [_with_setting(row) for row in record.get("dropped", [])]
    return [f"Dropped after the first fold: {'; '.join(names)}."] if names else []


def _with_setting(row: dict[str, Any]) -> str:
    return f"{row['method']} ({row['setting']})" if row["setting"] else row["method"]


def record_as_text(record: dict[str, Any]) -> str:
    method = _with_setting(record)
    if not record["candidates"]:
        return f"There are too few images, or groups, per class to cross-validate. The model is trained with {method}."
    title = f"Methods in {record['folds']}-fold cross-validation on {record['images']:,} images"
    if record["grouped"]:
        title += ", with each group held together"
    scored, total = record.get("classes", (0, 0))
    if scored < total:
        title += f", on {scored:,} of {total:,} {'labels' if record['score'] == 'map' else 'classes'}"
    lines = [
        f"{title}. Scores are in percent.",
        "",
        _aligned(candidate_rows(record)),
        "",
        *dropped_early(record),
        *_legend(record),
    ]
    lines.append(f"The final model is trained on all training images with {method}.")
    if record["unscored_images"]:
        lines.append(
            f"{record['unscored_images']:,} image(s) are trained on but not scored: their class has no other image"
            f"{' outside their group' if record['grouped'] else ''}."
        )
    return "\n".join(lines)


def race_as_text(race: list[dict[str, Any]], score_name: str) -> str:
    """Return the table of the backbones that were compared."""
    title = "Pretrained networks (backbones) on a sample, in percent. To win, one twice as large must lead by 0.5."
    return "\n".join([title, "", _aligned(race_rows(race, score_name))])


def _legend(record: dict[str, Any]) -> list[str]:
    """Return the lines that explain the words in a table of methods."""
    candidates = record["candidates"]
    words = {word for row in candidates + record.get("dropped", []) for word in re.split(r"\W+", row["method"])}
    meanings = [f"{word} is {meaning}" for word, meaning in _ABBREVIATIONS.items() if word in words]
    lines = [f"{', '.join(meanings)}."] if meanings else []
    if any(row["tie"] and not row["chosen"] for row in candidates):
        lines.append("A tie means that these images cannot tell the method from the best.")
    return lines


def _aligned(rows: TextTable) -> str:
    return aligned(without_empty_columns(rows), text_columns=len(rows[0]))
