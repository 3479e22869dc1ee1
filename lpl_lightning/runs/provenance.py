"""What a methods paragraph needs to know of a model, and which files of the user's own code a run depends on."""

import inspect
import os
import re
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from torch import nn

from lpl_lightning.checkpoints import HEADER, header_of, read_checkpoint
from lpl_lightning.checkpoints.header import LAST_CHECKPOINT, Header
from lpl_lightning.runs.configs import is_spec, value_at
from lpl_lightning.runs.results import DETAILS, METRICS, Details, read_json_if_there
from lpl_lightning.runs.tables import HEADLINES, LONG_TITLES, scored_splits, with_interval
from lpl_lightning.utilities import files
from lpl_lightning.utilities.parts import Part, arguments_of, dicts_in, find_class_or_none

READ_FROM = "Read from"
_PAPER = re.compile(r"^Paper: (.*?)(?:\n\n|\Z)", re.DOTALL | re.MULTILINE)
_PAPERS_OF_BACKBONES = {
    "dinov2": 'Oquab et al., "DINOv2: learning robust visual features without supervision", 2024.',
    "siglip_vision_model": 'Zhai et al., "Sigmoid loss for language image pre-training", 2023.',
}
_OUR_PAPER = 'Li, Su, Wu and Zhang, "Class-level logit perturbation", 2022.'
_FURTHER_PARTS = ("adapters", "mixing", "averaging", "second_stage", "sharpness")


def facts_of(header: Header, metrics: Mapping[str, float], details: Details) -> dict[str, list[str]]:
    """Describe a model under titles, from a checkpoint's header and its run's scores. What is unknown is left out."""
    arguments = header["model"]["init_args"]
    info, tuning = header["data_info"] or {}, header["tuning"] or {}
    backbones = [part for part in _parts_in(arguments.get("network")) if "members" not in part.get("init_args", {})]
    method = [(header["method"] or {}).get(name) or arguments.get(name) for name in ("perturbation", "loss")]
    if "loss" in tuning:
        method = [tuning["perturbation"], tuning["loss"]]
    parts = [part for part in _parts_in([*method, *map(arguments.get, _FURTHER_PARTS)]) if _name(part) != "Compose"]
    size = value_at(info.get("transform"), ["size"])
    roots = [value_at(header["datamodule"], [name]) for name in ("root", "extra_root")]
    papers = [_PAPERS_OF_BACKBONES.get(value_at(part, ["blueprint", "config", "model_type"])) for part in backbones]
    papers += map(_paper_of, [*parts, *_parts_in(arguments.get("head"))])
    facts = {
        "Software": [f"lpl_lightning {header['library_version']}"],
        "Backbone": list(map(_backbone, backbones)) or [header["missing"].get("network")],
        "Features": tuning.get("features", []),
        "Input size": [size and f"{size} × {size} pixels"],
        "Training data": [info and _training_data(info)],
        READ_FROM: [root for own in roots for root in (own if isinstance(own, list) else [own])],
        "Method": [_how_tuned(tuning, arguments), *map(_with_settings, parts)],
        "Scores": list(
            _scores({f"cv/{name}": value for name, value in tuning.get("scores", {}).items()} | dict(metrics), details)
        ),
        "Cite": list(dict.fromkeys([_OUR_PAPER, *papers])),
    }
    return {title: list(filter(None, lines)) for title, lines in facts.items() if any(lines)}


def facts_of_checkpoint(path: str) -> dict[str, list[str]]:
    """The last checkpoint of a run also gets that run's scores."""
    checkpoint = read_checkpoint(path)
    header = header_of(checkpoint, path)
    header = header | {
        "library_version": f"{header['library_version']} (format {checkpoint[HEADER]['format_version']})"
    }
    folder = files.parent(files.parent(files.expand(path)))
    is_last = files.same_place(files.expand(path), files.join(folder, LAST_CHECKPOINT))
    metrics, details = (read_json_if_there(files.join(folder, name)) if is_last else {} for name in (METRICS, DETAILS))
    return facts_of(header, metrics, details)


def _parts_in(described: Any) -> list[dict[str, Any]]:
    return list(filter(is_spec, dicts_in(described)))


def _name(part: dict[str, Any]) -> str:
    return part["class_path"].rpartition(".")[2]


def _with_settings(part: dict[str, Any]) -> str:
    given = part.get("init_args", {}).items()
    settings = ", ".join(f"{name}={value}" for name, value in given if isinstance(value, int | float | str))
    return f"{_name(part)}({settings})"


def _backbone(part: dict[str, Any]) -> str:
    blueprint = value_at(part, ["blueprint"])
    if not blueprint:
        return _with_settings(part)
    commit = f", commit {blueprint['revision']}" if blueprint.get("revision") else ""
    return f"{blueprint['name']}{commit}{', in int8 unless that was slower' if value_at(part, ['precision']) else ''}"


def _training_data(info: dict[str, Any]) -> str:
    counts = info["class_counts"]
    unit = "boxes" if info["crops"] else "images" if info["transform"] else "samples"
    kind = "labels" if info["task"] == "multi_label" else "classes"
    return f"{info['num_samples']:,} {unit} of {len(counts):,} {kind}, with {min(counts):,} to {max(counts):,} each"


def _how_tuned(tuning: dict[str, Any], arguments: dict[str, Any]) -> str:
    if not tuning:
        return ""
    trained = "A head and adapters" if arguments.get("adapters") else "A head"
    grouped = ", with groups held together" if tuning.get("grouped") else ""
    chosen = "its settings were" if tuning.get("method_given") else "the method and its settings were"
    how = f"; {chosen} chosen by {tuning['folds']}-fold cross-validation{grouped}" if tuning["candidates"] else ""
    return f"{trained} on the frozen backbone{how}"


def _scores(metrics: Mapping[str, float], details: Details) -> Iterator[str]:
    for split in scored_splits(metrics, details):
        known = [name for name in HEADLINES if split.value(name) is not None]
        if known:
            yield f"{split.title}: " + ", ".join(f"{LONG_TITLES[name]} {with_interval(split, name)}" for name in known)


def _paper_of(part: dict[str, Any]) -> str | None:
    """A method names its paper in its docstring."""
    found = _PAPER.search(inspect.cleandoc(find_class_or_none(part["class_path"]).__doc__ or ""))
    return None if found is None else " ".join(found[1].split())


def own_code(objects: Iterable[object]) -> dict[str, str]:
    """Return a digest of each file that defines a class of these objects or their parts, installed libraries apart."""
    libraries = (
        *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
        files.parent(files.parent(__file__)),
    )
    paths = set()
    for kind in {base for each in _with_parts(list(objects)) for base in type(each).__mro__}:
        with suppress(TypeError, OSError):  # it is built in, or was typed into a notebook
            paths.add(os.path.abspath(inspect.getfile(kind)))
    own = [path for path in sorted(paths) if not path.startswith(tuple(os.path.join(each, "") for each in libraries))]
    return {path: files.digest_of(path).hexdigest() for path in own if os.path.isfile(path)}


def _with_parts(value: object) -> Iterator[object]:
    yield from value.modules() if isinstance(value, nn.Module) else [value]
    members = list(arguments_of(value).values()) if isinstance(value, Part) else value
    for member in members if isinstance(members, list) else ():
        if isinstance(member, Part | nn.Module | list) or members is value:
            yield from _with_parts(member)
