"""A run's scores on the page: tiles of the main ones, and a table of all. Each says what it means."""

from lpl_lightning.report.markup import counted, percent, scrolling, section, text
from lpl_lightning.report.split_scores import SplitScores
from lpl_lightning.report.subject import Subject
from lpl_lightning.report.tables import LONG_TITLES, score_names, scored_splits

_TILES = {False: ("top1", "balanced_top1", "top1_few"), True: ("map", "map_tail", "macro_f1")}
_MEANINGS = {
    "top1": "Images for which the model's first choice is right",
    "balanced_top1": "Top-1 if each class counts the same",
    "top1_many": "Classes with over 100 training images",
    "top1_medium": "Classes with 20 to 100 training images",
    "top1_few": "Classes with under 20 training images",
    "top5": "Images whose class is among the first five choices",
    "map": "100 if each label's images all come ahead of the others",
    "map_head": "Labels with 100 training images or more",
    "map_medium": "Labels with 20 to 99 training images",
    "map_tail": "Labels with under 20 training images",
    "macro_f1": "Mean F1: high only if each {noun} is found, and seldom named wrongly",
    "micro_f1": "F1 of all images together, so common ones weigh more",
    "ece": "Gap between how sure it is and how often it is right; lower is better",
}
_INTERVALS = "The range is the 95% interval: where the score would probably lie on many more images like these."


def tiles(subject: Subject) -> str:
    scores = subject.scores
    found = []
    for name in () if subject.methods else _TILES[subject.multilabel]:
        interval = scores.interval(name)
        if interval is not None:
            found.append(_tile(LONG_TITLES[name], _meaning(name, scores), interval, scores.on_classes(name)))
    by_group = scores.recorded.get("by_group")
    if found and by_group:
        meaning = "Groups that a vote of their images names right"
        found.append(_tile("top-1 per group", meaning, by_group["top1"], f"on {counted(by_group['groups'], 'group')}"))
    return f'<div class="tiles">{"".join(found)}</div><p class="note">{_INTERVALS}</p>' if found else ""


def _tile(title: str, meaning: str, interval: list[float], where: str) -> str:
    value, low, high = interval
    reach = f"margin-left:{percent(low)}%;width:{percent(high - low)}%"
    return (
        f"<div><h3>{title}</h3><small>{meaning}</small><span><strong>{percent(value)}%</strong> {where}</span>"
        f'<span class="bar"><i style="{reach}"></i></span><small>{percent(low)} to {percent(high)}</small></div>'
    )


def all_scores(subject: Subject) -> str:
    """The split that the page is about comes first."""
    if subject.methods or not subject.metrics:
        return ""
    splits = scored_splits(subject.metrics, subject.details)
    splits.sort(key=lambda split: split.stage != subject.stage)
    rows = []
    for name in score_names(subject.metrics):
        cells = [_cell(split.value(name), split.interval(name), split.on_classes(name)) for split in splits]
        rows.append(_row(LONG_TITLES.get(name, name), _meaning(name, subject.scores), cells))
    for name in ("top1", "balanced_top1"):
        cells = [_cell_by_group(split, name) for split in splits]
        if any(cells):
            rows.append(
                _row(f"{LONG_TITLES[name]} per group", "Each group counts once, by a vote of its images", cells)
            )
    header = "".join(f"<th>{text(_title(split))}</th>" for split in splits)
    table = f'<table id="scores"><thead><tr><th>score</th>{header}</tr></thead><tbody>{"".join(rows)}</tbody></table>'
    note = "In percent, with the 95% interval in small print."
    if subject.stage != "cv" and subject.details.get("cv"):
        note += " In cross-validation, each training image is judged by a model trained without it."
    return section("All scores", note, scrolling(table))


def _title(split: SplitScores) -> str:
    if split.stage == "cv":
        return "cross-validation" + ", before adapters" * bool(split.details.get("cv_before_adapters"))
    return "validation" if split.stage == "val" else split.stage


def _meaning(name: str, scores: SplitScores) -> str:
    return _MEANINGS.get(name, "").format(noun=scores.noun)


def _row(title: str, meaning: str, cells: list[str]) -> str:
    return f"<tr><td>{text(title)}<small>{meaning}</small><td>{'<td>'.join(cells)}\n"


def _cell(value: float | None, interval: list[float] | None, where: str) -> str:
    if value is None:
        return ""
    remarks = ["" if interval is None else f"{percent(interval[1])} to {percent(interval[2])}", where]
    return percent(value) + "".join(f"<small>{remark}</small>" for remark in remarks if remark)


def _cell_by_group(split: SplitScores, name: str) -> str:
    by_group = split.recorded.get("by_group")
    if not by_group:
        return ""
    return _cell(by_group[name][0], by_group[name], f"on {counted(by_group['groups'], 'group')}")
