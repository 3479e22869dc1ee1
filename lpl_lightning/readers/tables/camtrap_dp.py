"""Camera Trap Data Packages (Camtrap DP): a table of media, and one of observations of single media or of events."""

import json
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache, partial
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from lpl_lightning.data.catalog import column_key
from lpl_lightning.functional.folds import first_linked
from lpl_lightning.readers.drawings import Drawing, Shape, from_corner_and_size
from lpl_lightning.readers.locate import locator_for
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.grid import NOT_LABELLED, Export, Grid
from lpl_lightning.readers.tables.published import RANKS, Place, rewritten
from lpl_lightning.readers.text import parse_json, peek_text, read_text
from lpl_lightning.utilities.messages import LPLError

_DESCRIPTOR = "datapackage.json"
_TABLES = ("media", "observations", "deployments")
_MEDIA_COLUMNS = ("mediaid", "deploymentid", "filepath")
_NAMED_BY_TYPE = ("blank", "human", "vehicle")  # an animal without a name and an unclassified image say nothing
_ON_THE_WEB = "that are on the web and have no copy here"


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
    return all(map(grid.has, _MEDIA_COLUMNS)) and not has_labels and grid.export is None


def without_observations(media: Grid) -> Grid:
    """Such a table lists images to predict on. Its flags, such as ``favorite``, are no labels."""
    unlabelled = "of a Camtrap DP media table whose observations were not found (as media.csv and observations.csv)"
    export = Export("Camtrap DP", image="filePath", label="scientificName", unlabelled=unlabelled)
    return rewritten(media, export, {"scientificName": lambda _: NOT_LABELLED})


@dataclass
class _Sightings:
    """What was observed in one media file, by whether a person did so, and whether in the file itself or its event.

    A person's word wins over a machine's, and then one on the file itself over one on its event.
    """

    event: str = ""
    seen: dict[tuple[bool, bool], list[tuple[str, list[str]]]] = field(default_factory=lambda: defaultdict(list))

    @property
    def label(self) -> str:
        people = any(by_person for by_person, _ in self.seen)
        ranks = [rank for rank in sorted(self.seen, reverse=True) if rank[0] == people]
        names = next(filter(None, ({name for name, _ in self.seen[rank]} - {""} for rank in ranks)), {NOT_LABELLED})
        names = names - {"blank"} or names
        return min(names) if len(names) == 1 else json.dumps(sorted(names), ensure_ascii=False)

    def drawing(self) -> Drawing:
        people = any(by_person for by_person, _ in self.seen)
        boxes = [(name, box) for name, box in self.seen.get((people, True), ()) if name and any(map(_is_filled, box))]
        return Drawing([Shape([name], from_corner_and_size(box)) for name, box in boxes], is_relative=True)


def package_grid(package: Package, place: Place) -> Grid:
    """Return the images of the media table, each with its event and with what was observed in it."""
    media = place.table(package.media, "mediaID")
    sightings = _sightings(media, place.table(package.observations, "observationType"))
    media_id, media_type, path, name = map(media.cell_of, ("mediaid", "filemediatype", "filepath", "filename"))
    locator = locator_for(place.survey, media.path, list(map(path, media.first_rows)), "train", place.image_dir)
    uses = Counter(name(cells) for _, cells in media.rows())

    def local_file(cells: list[str]) -> str:
        spellings = [path(cells), media_id(cells), *[name(cells)] * (uses[name(cells)] == 1)]  # cameras reuse names
        return next(filter(locator.names_a_file, filter(None, spellings)), "") if "://" in path(cells) else path(cells)

    def why_not(cells: list[str]) -> str:
        if not (media_type(cells) or "image").casefold().startswith("image"):
            return "that are not images"
        return _ON_THE_WEB if path(cells) and not local_file(cells) else ""

    by_machine = sum(bool(each.seen) and not max(each.seen)[0] for each in sightings.values())
    note = f"{by_machine} image(s) of {media} were classified only by a machine. They count like the others."
    export = Export(
        "Camtrap DP",
        image="filePath",
        label="scientificName",
        group="eventID",
        lineage=lambda name, _: _lineage(name, package.taxa.get(name, {})),
        unlabelled="with no observation that says what they show",
        notes=[note] if by_machine else [],
        drawing=lambda cells: sightings[media_id(cells)].drawing(),
    )
    columns = {
        "filePath": local_file,
        "eventID": lambda cells: sightings[media_id(cells)].event,
        "scientificName": lambda cells: sightings[media_id(cells)].label,
    }
    grid = rewritten(media, export, columns, why_not)
    if not grid.first_rows and _ON_THE_WEB in grid.passed_over.values():
        raise LPLError(
            f"The images of {media} are on the web, and are not downloaded for you.\n"
            f"Save them below {media.path.parent}, each under its fileName, its mediaID or the name in its address."
        )
    return grid


def _sightings(media: Grid, observations: Grid) -> dict[str, _Sightings]:
    """Return what was observed, by media id. Events that share a file, as an event and its parts do, are one."""
    timelines = cache(partial(_timelines, media, observations))
    columns = ("mediaid", "observationlevel", "observationtype", "scientificname", "classificationmethod", "eventstart")
    media_id, level, kind, scientific_name, method, start = map(observations.cell_of, columns)
    box = list(map(observations.cell_of, ("bboxx", "bboxy", "bboxwidth", "bboxheight")))
    deployment = observations.cell_of("deploymentid")
    event_id = observations.cell_of("eventid", "sequenceid")
    sightings: dict[str, _Sightings] = defaultdict(_Sightings)
    links = []
    for row, cells in observations.rows():
        of_one_file = level(cells) != "event" and _is_filled(media_id(cells))
        event = event_id(cells) if _is_filled(event_id(cells)) else "" if of_one_file else start(cells)
        name = kind(cells) if kind(cells) in _NAMED_BY_TYPE else ""
        if _is_filled(scientific_name(cells)):
            name = scientific_name(cells)
        for file in [media_id(cells)] if of_one_file else timelines()(row, cells):
            own = sightings[file]
            if event:
                own.event = own.event or f"{deployment(cells)}/{event}"
                links.append((own.event, f"{deployment(cells)}/{event}"))
            if name or kind(cells) == "unknown":
                own.seen[method(cells) != "machine", of_one_file].append((name, [side(cells) for side in box]))
    wholes = first_linked(links)
    for own in sightings.values():
        own.event = wholes.get(own.event, "")
    return sightings


def _timelines(media: Grid, observations: Grid) -> Callable[[int, list[str]], list[str]]:
    """Return what gives an event's media: its deployment's from its start to its end or, before 1.0, its sequence's."""
    by_sequence = not observations.has("eventStart")
    key = "sequenceid" if by_sequence else "deploymentid"
    key_of_file, timestamp, media_id = map(media.cell_of, (key, "timestamp", "mediaid"))
    key_of_event, *ends = map(observations.cell_of, (key, "eventstart", "eventend"))
    timelines = defaultdict(list)
    for time, file, owner in sorted(
        (_time(timestamp(cells), media, row), media_id(cells), key_of_file(cells)) for row, cells in media.rows()
    ):
        timelines[owner].append((time, file))

    def media_of(row: int, cells: list[str]) -> list[str]:
        timeline = timelines[key_of_event(cells)] if key_of_event(cells) else []
        if not by_sequence:
            start, end = (_time(cell(cells), observations, row) for cell in ends)
            timeline = timeline[
                bisect_left(timeline, start, key=itemgetter(0)) : bisect_right(timeline, end, key=itemgetter(0))
            ]
        return [file for _, file in timeline]

    return media_of


def _is_filled(cell: str) -> bool:
    return cell not in ("", "NA", "NaN", "nan")  # the format's missing values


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
