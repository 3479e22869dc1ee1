"""Camera Trap Data Packages (Camtrap DP): a table of media, and one of observations of single media or of events."""

import json
from bisect import bisect_left, bisect_right
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from lpl_lightning.data.class_names import column_key
from lpl_lightning.readers.locate import Locator, locator_for
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.exports.base import Place, cell_of, rewritten
from lpl_lightning.readers.tables.exports.ranks import RANKS
from lpl_lightning.readers.tables.grid import NOT_LABELLED, Export, Grid
from lpl_lightning.readers.text import parse_json, peek_text, read_text
from lpl_lightning.utilities.errors import LPLError

_DESCRIPTOR = "datapackage.json"
_TABLES = ("media", "observations", "deployments")
_MEDIA_COLUMNS = ("mediaid", "deploymentid", "filepath")
_NAMED_BY_TYPE = ("blank", "human", "vehicle")  # an animal without a name, unknown and unclassified say nothing


class Package(NamedTuple):
    """The tables' files, and the descriptor's entry for each scientific name."""

    media: Path
    observations: Path
    deployments: Path
    taxa: dict[str, dict[str, Any]]


def package_of(path: Path) -> Package | None:
    """Return the package whose descriptor or table this file is. Without a descriptor, the usual file names count."""
    descriptor = path.with_name(_DESCRIPTOR)
    files = {name: path.with_name(f"{name}.csv") for name in _TABLES}
    taxa = {}
    if descriptor.is_file():
        try:
            content = parse_json(read_text(descriptor), descriptor)
            for resource in content["resources"]:
                if resource.get("name") in _TABLES and isinstance(resource.get("path"), str):
                    files[resource["name"]] = path.parent / resource["path"]
            taxa = {str(taxon.get("scientificName")): taxon for taxon in content.get("taxonomic") or []}
        except (LPLError, KeyError, TypeError, AttributeError):  # it may describe a package of another kind
            pass
    if path not in (descriptor, *files.values()) or not (files["media"].is_file() and files["observations"].is_file()):
        return None
    header = column_key(peek_text(files["media"]).lstrip()[:1000])
    if not all(key in header for key in _MEDIA_COLUMNS):
        return None
    return Package(files["media"], files["observations"], files["deployments"], taxa)


def is_lone_media_table(grid: Grid) -> bool:
    has_labels = grid.usual(column_names.LABEL + column_names.POSSIBLE_LABEL) is not None
    return all(map(grid.has, _MEDIA_COLUMNS)) and not has_labels


def without_observations(media: Grid) -> Grid:
    """Such a table lists images to predict on. Its flags, such as ``favorite``, are no labels."""
    unlabelled = "of a Camtrap DP media table whose observations were not found (as media.csv and observations.csv)"
    export = Export("Camtrap DP", image="filePath", label="scientificName", unlabelled=unlabelled)
    return rewritten(media, export, {"scientificName": lambda _: NOT_LABELLED})


@dataclass
class _Sightings:
    """What was observed in one media file."""

    event: str = ""
    names: dict[tuple[bool, bool], list[str]] = field(default_factory=dict)

    def add(self, name: str, *, by_person: bool, of_this_file: bool) -> None:
        self.names.setdefault((by_person, of_this_file), []).append(name)

    @property
    def by_machine(self) -> bool:
        return bool(self.names) and not max(self.names)[0]

    @property
    def label(self) -> str:
        """A person's word wins over a machine's, and then one on the file itself over one on its event."""
        if not self.names:
            return NOT_LABELLED
        names = sorted(set(self.names[max(self.names)]) - {"blank"}) or ["blank"]
        return names[0] if len(names) == 1 else json.dumps(names, ensure_ascii=False)


def package_grid(package: Package, place: Place) -> Grid:
    """Return the images of the media table, each with its event and with what was observed in it."""
    media = place.table(package.media, "mediaID")
    sightings = _sightings(media, place.table(package.observations, "observationType"))
    media_id = cell_of(media, "mediaid")
    media_type = cell_of(media, "filemediatype")
    file = media.named("filePath")
    locator = locator_for(place.survey, media.path, media.first_cells(file), "train", place.image_dir)
    kept = [column for column, name in enumerate(media.names) if name not in ("eventID", "scientificName")]
    rows = []
    others = remote = by_machine = 0
    for number, cells in media.rows():
        if media_type(cells) and not media_type(cells).casefold().startswith("image"):
            others += 1
            continue
        if "://" in cells[file]:
            cells[file] = _local_copy(locator, cells[file], media_id(cells))
            if not cells[file]:
                remote += 1
                continue
        seen = sightings[media_id(cells)]
        by_machine += seen.by_machine
        rows.append((number, [*(cells[column] for column in kept), seen.event, seen.label]))
    if remote and not rows:
        raise LPLError(
            f"The images of {media} are on the web, and are not downloaded for you.\n"
            f"Save them below {media.path.parent}, each under the name in its address or under its mediaID."
        )
    counts = {
        "media file(s) of {} are not images, and are left out.": others,
        "image(s) of {} are on the web and have no copy here, and are left out.": remote,
        "image(s) of {} were classified only by a machine. They count like the others.": by_machine,
    }
    export = Export(
        "Camtrap DP",
        image="filePath",
        label="scientificName",
        group="eventID",
        lineage=lambda name, _: _lineage(name, package.taxa.get(name, {})),
        unlabelled="with no observation that says what they show",
        notes=[f"{count} {text.format(media)}" for text, count in counts.items() if count],
    )
    names = [*(media.names[column] for column in kept), "eventID", "scientificName"]
    return Grid(media.path, names, lambda: iter(rows), export=export)


def _local_copy(locator: Locator, address: str, media_id: str) -> str:
    return next(filter(locator.names_a_file, (address, media_id)), "")


def _sightings(media: Grid, observations: Grid) -> dict[str, _Sightings]:
    """Return what was observed, by media id."""
    events = _Events(media, observations)
    media_id = cell_of(observations, "mediaid")
    level = cell_of(observations, "observationlevel")
    kind = cell_of(observations, "observationtype")
    scientific_name = cell_of(observations, "scientificname")
    method = cell_of(observations, "classificationmethod")
    deployment = cell_of(observations, "deploymentid")
    event_id = cell_of(observations, "eventid", "sequenceid")
    start = cell_of(observations, "eventstart")
    sightings: dict[str, _Sightings] = defaultdict(_Sightings)
    for row, cells in observations.rows():
        of_one_file = level(cells) != "event" and _is_filled(media_id(cells))
        event = event_id(cells) if _is_filled(event_id(cells)) else ""
        if not event and not of_one_file:
            event = start(cells)
        name = kind(cells) if kind(cells) in _NAMED_BY_TYPE else ""
        if _is_filled(scientific_name(cells)):
            name = scientific_name(cells)
        for file in [media_id(cells)] if of_one_file else events.media_of(row, cells):
            seen = sightings[file]
            if event:
                seen.event = events.joined(seen.event, f"{deployment(cells)}/{event}")
            if name:
                seen.add(name, by_person=method(cells) != "machine", of_this_file=of_one_file)
    for seen in sightings.values():
        seen.event = events.whole(seen.event)
    return sightings


def _is_filled(cell: str) -> bool:
    return cell not in ("", "NA", "NaN", "nan")  # the format's missing values


class _Events:
    """An event has the media of its deployment from its start to its end. Before version 1.0 they shared an id."""

    def __init__(self, media: Grid, observations: Grid) -> None:
        self._media = media
        self._observations = observations
        self._by_sequence = not observations.has("eventStart")
        self._key_column = "sequenceid" if self._by_sequence else "deploymentid"
        self._key = cell_of(observations, self._key_column)
        self._start = cell_of(observations, "eventstart")
        self._end = cell_of(observations, "eventend")
        self._part_of: dict[str, str] = {}

    @cached_property
    def _timelines(self) -> dict[str, list[tuple[datetime, str]]]:
        key, timestamp, media_id = (cell_of(self._media, name) for name in (self._key_column, "timestamp", "mediaid"))
        timelines = defaultdict(list)
        for row, cells in self._media.rows():
            timelines[key(cells)].append((_time(timestamp(cells), self._media, row), media_id(cells)))
        return {key: sorted(timeline) for key, timeline in timelines.items()}

    def media_of(self, row: int, cells: list[str]) -> list[str]:
        timeline = self._timelines.get(self._key(cells), []) if self._key(cells) else []
        if not self._by_sequence:
            start, end = (_time(cell(cells), self._observations, row) for cell in (self._start, self._end))
            first = bisect_left(timeline, start, key=lambda entry: entry[0])
            timeline = timeline[first : bisect_right(timeline, end, key=lambda entry: entry[0])]
        return [media_id for _, media_id in timeline]

    def joined(self, first: str, second: str) -> str:
        """Join two events that share a file, as an event and its parts do, and return the name of the whole."""
        whole = self.whole(first or second)
        if self.whole(second) != whole:
            self._part_of[self.whole(second)] = whole
        return whole

    def whole(self, event: str) -> str:
        while event in self._part_of:
            event = self._part_of[event]
        return event


def _time(cell: str, grid: Grid, row: int) -> datetime:
    try:
        time = datetime.fromisoformat(cell)
    except ValueError:
        raise LPLError(f"{grid} row {row} has the time {cell[:40]!r}. Write it as 2024-05-01T21:00:00Z.") from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def _lineage(name: str, taxon: dict[str, Any]) -> dict[str, str]:
    own_rank = taxon.get("taxonRank")
    lineage = {rank: name if rank == own_rank else str(taxon.get(rank) or "") for rank in RANKS}
    if own_rank in ("species", "subspecies"):
        lineage["genus"] = lineage["genus"] or name.split()[0]
        lineage["species"] = " ".join(name.split()[:2])
    return lineage
