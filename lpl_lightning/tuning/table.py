"""A cross-validation's record as rows of text."""

import re
from typing import Any

_TITLES = {"balanced_top1": ("balanced top-1", "rare classes"), "map": ("mAP", "rare labels")}
_ABBREVIATIONS = {
    "CE": "cross-entropy",
    "BCE": "binary cross-entropy",
    "ASL": "asymmetric loss",
    "LA": "logit adjustment of strength λ",
    "LPL": "logit perturbation of size Δε",
}


def candidate_rows(record: dict[str, Any]) -> list[list[str]]:
    """Return a header and one row per method and setting, the best first, in percent."""
    score, rare = _TITLES[record["score"]]
    rows = [["method", "setting", score, rare, "against the best", "95% interval", ""]]
    for row in sorted(record["candidates"], key=lambda row: (not row["chosen"], -row["score"])):
        rare_score = "" if row["rare_score"] is None else f"{100 * row['rare_score']:.1f}"
        cells = [row["method"], row["setting"], f"{100 * row['score']:.1f}", rare_score]
        if row["chosen"]:
            cells += ["", "", "chosen"]
        else:
            interval = f"{100 * row['low']:+.1f} to {100 * row['high']:+.1f}"
            cells += [f"{100 * row['difference']:+.1f}", interval, "tie" if row["tie"] else "worse"]
        rows.append(cells)
    return rows


def record_as_text(record: dict[str, Any]) -> str:
    method = f"{record['method']} ({record['setting']})" if record["setting"] else record["method"]
    if not record["candidates"]:
        return f"There are too few images, or groups, per class to cross-validate. The model is trained with {method}."
    title = f"Methods in {record['folds']}-fold cross-validation on {record['images']:,} images"
    if record["grouped"]:
        title += ", with each group held together"
    scored, total = record.get("classes", (0, 0))
    if scored < total:
        title += f", on {scored:,} of {total:,} {'labels' if record['score'] == 'map' else 'classes'}"
    lines = [f"{title}. Scores are in percent.", ""]
    lines += _aligned(candidate_rows(record))
    lines += ["", *_legend(record["candidates"])]
    lines.append(f"The final model is trained on all training images with {method}.")
    if record["unscored_images"]:
        lines.append(
            f"{record['unscored_images']:,} image(s) are trained on but not scored: their class has no other image"
            f"{' outside their group' if record['grouped'] else ''}."
        )
    return "\n".join(lines)


def race_as_text(race: list[dict[str, Any]], score_name: str) -> str:
    """Return the table of the backbones that were compared."""
    rows = [["backbone", _TITLES[score_name][0], "ms per image", ""]]
    for row in race:
        score = "" if row["score"] is None else f"{100 * row['score']:.1f}"
        time = "" if row["seconds_per_image"] is None else f"{1000 * row['seconds_per_image']:,.0f}"
        rows.append([row["backbone"], score, time, "chosen" if row["chosen"] else row["note"] or ""])
    title = "Pretrained networks (backbones) on a sample, in percent. To win, one twice as large must lead by 0.5."
    return "\n".join([title, "", *_aligned(rows)])


def _legend(candidates: list[dict[str, Any]]) -> list[str]:
    """Return the lines that explain the words in a table of these candidates."""
    words = {word for row in candidates for word in re.split(r"\W+", row["method"])}
    meanings = [f"{word} is {meaning}" for word, meaning in _ABBREVIATIONS.items() if word in words]
    lines = [f"{', '.join(meanings)}."] if meanings else []
    if any(row["tie"] and not row["chosen"] for row in candidates):
        lines.append("A tie means that these images cannot tell the method from the best.")
    return lines


def _aligned(rows: list[list[str]]) -> list[str]:
    """Return a line for each row, without the columns that are empty below the header."""
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns, strict=True)]
