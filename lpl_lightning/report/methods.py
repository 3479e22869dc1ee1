"""The parts of a report that compare: the runs of a comparison, and the backbones and methods that a fit chose from."""

from collections.abc import Callable, Mapping
from typing import Any

from lpl_lightning.report.differences import compared_score, difference_between, mean_score
from lpl_lightning.report.markup import listed, name, percent, section, table, text
from lpl_lightning.report.subject import Subject
from lpl_lightning.report.summary import of_100
from lpl_lightning.report.tables import LONG_TITLES, comparison_note, comparison_rows, difference_cells

_BASELINES = {"ce": "cross-entropy", "bce": "binary cross-entropy"}
_MEANINGS = {
    "CE": "CE (cross-entropy) is the usual way to train.",
    "BCE": "BCE (binary cross-entropy) is the usual way to train.",
    "LA": "LA (logit adjustment) favours rare classes by a fixed amount, whose strength is λ.",
    "NTR": "NTR (negative-tolerant regularisation) keeps a label's many absences from outweighing its few images.",
    "LPL": "LPL (logit perturbation) makes rare classes harder to get right in training, within a bound set by Δε.",
}
Candidate = Mapping[str, Any]


def comparison_sentences(subject: Subject) -> list[str]:
    best = subject.best
    score = None if best is None else compared_score(best)
    if best is None or score is None:
        return []
    amount = f"<strong>{of_100(mean_score(best))}</strong>"
    claim = f"names the right class for {amount} images, if each class counts the same"
    if subject.multilabel:
        claim = f"scores {amount} at putting the images that have a label ahead of those that do not"
    remarks = [f"its {LONG_TITLES[score]}", subject.scores.on_classes()]
    if len(best["runs"]) > 1:
        remarks.append(f"as a mean of {len(best['runs'])} seeds")
    sentences = [f"<em>{name(best['method'])}</em> scores highest. It {claim} ({', '.join(filter(None, remarks))})."]
    for verdict, words in (
        ("tie", "These images cannot tell it from {}: that is a tie."),
        ("worse", "It is clearly better than {}."),
        ("unknown", "It cannot be compared image by image with {}, so its lead may mean nothing."),
    ):
        others = [row["method"] for row in subject.methods if (row["difference"] or {}).get("verdict") == verdict]
        if others:
            sentences.append(words.format(listed([f"<em>{name(method)}</em>" for method in others])))
    return sentences


def comparison(subject: Subject) -> str:
    if not subject.methods:
        return ""
    header, *body = comparison_rows(subject.methods, LONG_TITLES)
    score = None if subject.best is None else compared_score(subject.best)
    leading = ["method", LONG_TITLES.get(score or ""), "verdict", "classes", "against the best", "95% interval"]
    order = [header.index(title) for title in dict.fromkeys([*leading, *header]) if title in header]
    rows = [[row[column] for column in order] for row in (header, *body)]
    note = text(" ".join(comparison_note(subject.methods, subject.scores.kind).split()))
    return section("Comparison", f"{_gain_in_comparison(subject)} {note}".strip(), table(rows, marked="best"))


def _gain_in_comparison(subject: Subject) -> str:
    scored = [method for method in subject.methods if method["difference"] is not None]
    baseline = next((method for method in scored if method["method"] in _BASELINES), None)
    others = [method for method in scored if method is not baseline]
    if baseline is None or not others:
        return ""
    rival = max(others, key=mean_score)
    gain = difference_between(subject.folder, rival, baseline)
    who = name(rival["method"])
    if baseline is subject.best:
        who = f"The best other method, {who},"
    return f"{who} {_against(_BASELINES[baseline['method']], gain['value'], gain['low'], gain['high'])}."


def backbone(subject: Subject) -> str:
    record = subject.details.get("tuning_record") or {}
    race = record.get("race") or []
    used = next((row["backbone"] for row in race if row["chosen"]), subject.details.get("backbone"))
    if used is None:
        return ""
    note = f"The backbone is the network that turns an image into numbers. Here it is <strong>{name(used)}</strong>."
    if not race:
        return section("Backbone", note + subject.whose, "")
    note += (
        " It was chosen from these by cross-validation on a sample of the training images, so the scores differ from "
        "those above. A larger backbone has to score higher to be chosen."
    )
    rows = [["backbone", LONG_TITLES[record["score"]], "verdict", "ms per image", "note"]]
    for row in sorted(race, key=lambda row: (not row["chosen"], row["score"] is None, -(row["score"] or 0))):
        verdict = "chosen" if row["chosen"] else "left out" if row["score"] is None else ""
        seconds = row.get("seconds_per_image")
        time = "" if seconds is None else f"{1000 * seconds:,.0f}"
        rows.append([row["backbone"], percent(row["score"]), verdict, time, row.get("note") or ""])
    return section("Backbone", note + subject.whose, table(rows, marked="chosen"))


def chosen_method(subject: Subject) -> str:
    record = subject.details.get("tuning_record")
    if subject.methods or not record or len(record["candidates"]) < 2:
        return ""
    candidates = sorted(record["candidates"], key=lambda row: (not row["chosen"], -row["score"]))
    rare = LONG_TITLES["map_tail" if subject.multilabel else "top1_few"]
    rows = [["method", LONG_TITLES[record["score"]], "verdict", "against the best", "95% interval", rare]]
    for row in candidates:
        against, interval, verdict = difference_cells(row | {"value": row["difference"], "verdict": "tie"})
        cells = [verdict if row["tie"] else "worse", against, interval]
        method = f"{row['method']} ({row['setting']})" if row["setting"] else row["method"]
        cells = ["chosen", "", ""] if row["chosen"] else cells
        rows.append([method, percent(row["score"]), *cells, percent(row["rare_score"])])

    parts = {part for row in candidates for part in row["method"].split("+")}
    whole_groups = ", with each group held together" if record["grouped"] else ""
    where = subject.scores_of("cv").on_classes()
    notes = [
        f"The methods were compared by cross-validation on {record['images']:,} training images{whole_groups}"
        f"{where and f', {where}'}. It is a tie if the difference may be chance.",
        *(meaning for part, meaning in _MEANINGS.items() if part in parts),
    ]
    if subject.details.get("cv_before_adapters"):
        notes.append("This was before the adapters were trained.")
    gain = gain_in_cross_validation(record)
    return section(
        "Training method", text(" ".join(notes)), f'<p class="gain">{gain}</p>{table(rows, marked="chosen")}'
    )


def gain_in_cross_validation(record: Mapping[str, Any]) -> str:
    """Every candidate has been paired with the chosen one, so each statement has that on one side."""
    candidates = record["candidates"]
    baseline = _best_named(candidates, lambda method: method.lower() in _BASELINES)
    if baseline is None:
        return ""
    chosen = next(candidate for candidate in candidates if candidate["chosen"])
    title = _BASELINES[baseline["method"].lower()]
    in_score = f"In {LONG_TITLES[record['score']]}"
    if chosen is baseline:
        sentences = [f"Cross-validation chose plain {title}."]
    else:
        sentences = [
            f"Cross-validation chose {name(chosen['method'])}. {in_score} it {_chosen_against(title, baseline)}."
        ]

    without_lpl = chosen["method"].removesuffix("+LPL")
    if "LPL" not in chosen["method"]:
        with_lpl = _best_named(candidates, lambda method: "LPL" in method)
        if with_lpl is not None:
            outcome = _against("it", with_lpl["difference"], with_lpl["low"], with_lpl["high"])
            sentences.append(f"{name(with_lpl['method'])} {outcome}.")
    else:
        alone = _best_named(candidates, lambda method: method == without_lpl)
        if alone is not None and alone is not chosen and alone is not baseline:
            sentences.append(f"It {_chosen_against(f'{name(without_lpl)} alone', alone)}.")
    return " ".join(sentences)


def _best_named(candidates: list[Candidate], accepts: Callable[[str], bool]) -> Candidate | None:
    accepted = [candidate for candidate in candidates if accepts(candidate["method"])]
    return max(accepted, key=lambda candidate: (candidate["chosen"], candidate["score"]), default=None)


def _chosen_against(title: str, candidate: Candidate) -> str:
    return _against(title, -candidate["difference"], -candidate["high"], -candidate["low"])


def _against(other: str, gain: float, low: float | None, high: float | None) -> str:
    points = f"{percent(abs(gain))} points"
    if low is None or high is None:
        return f"is {points} {'above' if gain >= 0 else 'below'} {other}, which may be chance"
    if low <= 0 <= high:
        return f"<strong>ties</strong> with {other} ({_signed(gain)} points, {_signed(low)} to {_signed(high)})"
    nearer, farther = sorted([abs(low), abs(high)])
    interval = f"({percent(nearer)} to {percent(farther)})"
    if gain > 0:
        return f"<strong>gains {points}</strong> over {other} {interval}"
    return f"<strong>loses {points}</strong> to {other} {interval}"


def _signed(fraction: float) -> str:
    return f"{100 * fraction:+z.1f}".replace("-", "−")
