"""The sentences with which a report opens, as HTML."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lpl_lightning.report.differences import compared_score, difference_between, mean_score
from lpl_lightning.report.markup import counted, name, percent
from lpl_lightning.report.subject import Subject
from lpl_lightning.report.tables import LONG_TITLES, interval_of

_BASELINES = {"ce": "cross-entropy", "bce": "BCE"}
_MOST_NAMED = 3
Candidate = Mapping[str, Any]


def opening_sentences(subject: Subject) -> list[str]:
    if subject.methods:
        sentences = [_best_method(subject), _gain_in_comparison(subject)]
    else:
        sentences = [_score(subject), _gain_in_cross_validation(subject.details.get("tuning_record"))]
    return [sentence for sentence in (*sentences, _weakest_classes(subject)) if sentence]


def _images(subject: Subject) -> str:
    kind = "training image" if subject.scored_on == "out-of-fold" else f"{subject.scored_on} image"
    images = f"the {kind}s"
    if "images" in subject.scored:
        images = counted(subject.scored["images"], kind)
    if subject.scored.get("groups"):
        images += f" in {counted(subject.scored['groups'], 'group')}"
    return f"Out-of-fold, on {images}," if subject.scored_on == "out-of-fold" else f"On {images},"


def _score(subject: Subject) -> str:
    parts: list[str] = []
    for score in ("map", "macro_f1") if subject.multilabel else ("top1", "balanced_top1"):
        value = subject.metrics.get(f"{subject.stage}/{score}")
        if value is None:
            continue
        part = f"{LONG_TITLES[score]} is <strong>{percent(value)}%</strong>"
        interval = interval_of(subject.details, subject.stage, score)
        if interval is not None:
            part += f" ({'' if parts else '95% interval '}{percent(interval[1])} to {percent(interval[2])})"
        parts.append(part)
    if not parts:
        return "This run has no scores, since no images were held out. <code>--data.test_fraction 0.1</code> does that."
    sentence = f"{_images(subject)} {' and '.join(parts)}."
    if subject.stage == "cv" and subject.details.get("cv_before_adapters"):
        sentence += " That is the frozen network's head: the adapters have not been scored."
    return sentence


def _best_method(subject: Subject) -> str:
    best = subject.best
    score = None if best is None else compared_score(best)
    if best is None or score is None:
        return ""
    sentence = f"{_images(subject)} {name(best['method'])} has the highest {LONG_TITLES[score]}, "
    sentence += f"<strong>{percent(mean_score(best))}%</strong>"
    if len(best["runs"]) > 1:
        sentence += f" over {len(best['runs'])} seeds"
    interval = interval_of(subject.details, subject.stage, score)
    if interval is not None:
        whose = "the first seed's " if len(best["runs"]) > 1 else ""
        sentence += f" ({whose}95% interval {percent(interval[1])} to {percent(interval[2])})"
    ties = [row["method"] for row in subject.methods if (row["difference"] or {}).get("verdict") == "tie"]
    if ties:
        sentence += f". It ties with {_listed([name(method) for method in ties])}"
    return f"{sentence}."


def _gain_in_comparison(subject: Subject) -> str:
    scored = [method for method in subject.methods if method["difference"] is not None]
    baseline = next((method for method in scored if method["method"] in _BASELINES), None)
    others = [method for method in scored if method is not baseline]
    if baseline is None or not others:
        return ""
    rival = max(others, key=mean_score)
    gain = difference_between(subject.folder, rival, baseline, subject.scored_on)
    who = name(rival["method"])
    if baseline is subject.best:
        who = f"The best other method, {who},"
    return f"{who} {_against(_BASELINES[baseline['method']], gain['value'], gain['low'], gain['high'])}."


def _gain_in_cross_validation(record: Mapping[str, Any] | None) -> str:
    """Every candidate has been paired with the chosen one, so each statement has that on one side."""
    candidates = [] if record is None else record["candidates"]
    baseline = _best_named(candidates, lambda method: method.lower() in _BASELINES)
    if record is None or baseline is None:
        return ""
    chosen = next(candidate for candidate in candidates if candidate["chosen"])
    title = _BASELINES[baseline["method"].lower()]
    in_score = f"In out-of-fold {LONG_TITLES[record['score']]}"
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


def _weakest_classes(subject: Subject) -> str:
    """They are ranked by the upper end of their intervals, since one missed image of one says little."""
    if subject.scored.get("per_class") is None:
        return ""
    scores = np.array(subject.scored["per_class"], dtype=float).reshape(-1)
    ceilings = scores
    classes = subject.scored.get("classes")
    if classes is not None:
        ceilings = np.array(classes["average_precision" if subject.multilabel else "recall"], dtype=float)[:, 2]
    scored = np.flatnonzero(~np.isnan(scores))
    if len(scored) < 2:
        return ""
    weak = scored[scores[scored] < scores[scored].max()]
    weakest = weak[np.argsort(ceilings[weak], kind="stable")][:_MOST_NAMED]
    named = []
    for index in weakest.tolist():
        support = "" if classes is None else f" on {counted(classes['support'][index], 'image')}"
        named.append(f"<em>{name(subject.class_names[index])}</em> ({100 * scores[index]:.0f}%{support})")
    if not named:
        return ""
    measure = "average precision" if subject.multilabel else "recall"
    whose = ""
    if subject.best is not None:
        whose = f" in the first run of {name(subject.best['method'])}"
    return f"Weakest by {measure}{whose} {'is' if len(named) == 1 else 'are'} {_listed(named)}."


def _listed(items: list[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last
