"""Tables in a published format, each known by its signature: what its columns mean, and which rows are images.

They are those of EcoTaxa, Timelapse, camtrapR, Wildlife Insights and Darwin Core, and any with a column for each rank.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path

from lpl_lightning.data.catalog import column_key
from lpl_lightning.readers.locate import locator_for, sample_of
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.delimited import grid_by_header
from lpl_lightning.readers.tables.grid import LABEL_TABLE, NOT_LABELLED, VIDEOS, Export, Grid, Row, mark_of
from lpl_lightning.readers.text import read_label_text
from lpl_lightning.utilities.messages import LPLError

Cell = Callable[[list[str]], str]
"""Gives one cell from a row's cells."""
_TYPES = {"[t]", "[f]", ""}
_VALIDATED = ("validated", "v")
_FILE = ("file", "filename")
_FOLDER = ("relativepath", "directory", "folder")
# Timelapse fills these in by itself. The other columns are those of the user's template.
_STANDARD = ("rootfolder", "relativepath", "folder", "datetime", "date", "time", "utcoffset", "imagequality")
RANKS = ("kingdom", "phylum", "class", "order", "family", "genus", "species")
_NO_TAXON = ("", "na", "n/a", "nan", "null", "none", "unknown", "no cv result", "sp", "sp.", "spp", "spp.")


@dataclass(frozen=True)
class Place:
    """Where a table lies, with the reader's options for finding its images and the tables beside it."""

    survey: Survey
    image_dir: str | Path | None
    encoding: str | None

    def best_path(self, grid: Grid, ways: Sequence[Cell]) -> Cell:
        """Return the first of the ways to spell a row's image under which most rows each name one file."""
        return max(ways, key=lambda way: len(self.files_named(grid, way)))

    def files_named(self, grid: Grid, way: Cell) -> set[str]:
        """Return those of a sample of the rows."""
        entries = list(map(way, grid.first_rows))
        return locator_for(self.survey, grid.path, entries, "train", self.image_dir).files_named(sample_of(entries))

    def table(self, path: Path, column: str) -> Grid:
        """Open another table of the export, which must have this column."""
        if not path.is_file():
            raise LPLError(f"{path} is missing. Keep the tables of the export together.")
        grid = grid_by_header(path, read_label_text(path, [], self.encoding, "LabelTable"), None, column)
        if grid is None:
            raise LPLError(f"{path} has no column {column!r}, which its format requires.")
        return grid


def rewritten(grid: Grid, export: Export, columns: dict[str, Cell], why_not: Cell = lambda _: "") -> Grid:
    """Return the grid with these columns computed. Each replaces its namesake, or else comes last.

    ``why_not`` gives the reason for a row that is no image.
    """
    names = grid.names + [name for name in columns if name not in grid.names]
    computed = [(names.index(name), cell) for name, cell in columns.items()]
    padding = [""] * (len(names) - len(grid.names))

    def rows() -> Iterator[Row]:
        for number, cells in grid.rows():
            if reason := why_not(cells):
                grid.passed_over[number] = reason
                continue
            new_cells = cells + padding
            for column, cell in computed:
                new_cells[column] = cell(cells)
            yield number, new_cells

    return replace(grid, names=names, rows=rows, export=export)


def joined(grid: Grid, key: Cell, other: Grid, other_key: Cell, wanted: Collection[str]) -> Grid:
    """Give each row the ``wanted`` columns of the other table's rows with its key, in place of any that it has."""
    taken = [column for column, name in enumerate(other.names) if column_key(name) in wanted]
    kept = [column for column, name in enumerate(grid.names) if column_key(name) not in wanted]
    partners: dict[str, list[list[str]]] = {}
    for _, cells in other.rows():
        partners.setdefault(other_key(cells), []).append([cells[column] for column in taken])

    def rows() -> Iterator[Row]:
        for number, cells in grid.rows():
            for partner in partners.get(key(cells), [[""] * len(taken)]):
                yield number, [cells[column] for column in kept] + partner

    return replace(grid, names=[grid.names[at] for at in kept] + [other.names[at] for at in taken], rows=rows)


def is_ecotaxa(grid: Grid) -> bool:
    return sum(map(grid.has, ("img_file_name", "object_id", "object_annotation_category"))) >= 2


def as_ecotaxa(grid: Grid, place: Place) -> Grid:
    """Only what a person has validated is a label. The rest is a classifier's prediction, or marked as dubious."""
    category = grid.cell_of("objectannotationcategory")
    status = grid.cell_of("objectannotationstatus")
    hierarchy = grid.cell_of("objectannotationhierarchy")
    has_status = grid.has("object_annotation_status")

    def name_and_parent(cells: list[str]) -> tuple[str, str]:
        above, _, name = hierarchy(cells).rpartition(">")
        return category(cells) or name, above.rpartition(">")[2]

    # Older exports give two taxa one name. All tables of an export are opened before any is read.
    parents: dict[str, set[str]] = place.survey.remember(defaultdict, set)
    for name, parent in map(name_and_parent, (cells for _, cells in grid.rows())):
        parents[name] |= {parent} - {""}

    def taxon(cells: list[str]) -> str:
        name, parent = name_and_parent(cells)
        if not name or (has_status and status(cells).casefold() not in _VALIDATED):
            return NOT_LABELLED
        return f"{name}<{parent}" if len(parents[name]) > 1 and parent else name

    def lineage(name: str, cells: list[str]) -> dict[str, str]:
        steps = filter(None, map(str.strip, hierarchy(cells).split(">")))
        return {f"level {level}": step for level, step in enumerate(steps, 1)}

    objects = [grid.cell_of("objectid")(cells) for cells in grid.first_rows]
    has_several_views = len(set(objects)) < len(objects) and all(objects)
    export = Export(
        "EcoTaxa export",
        image="img_file_name" if grid.has("img_file_name") else "object_id",
        label="taxon",
        group="object_id" if has_several_views else None,
        lineage=lineage,
        unlabelled="that nobody has validated (predicted, dubious or unclassified)",
    )
    return rewritten(grid, export, {"taxon": taxon}, lambda cells: "that give the types" * _TYPES.issuperset(cells))


def is_timelapse(grid: Grid) -> bool:
    keys = list(map(column_key, grid.names))
    return all(any(keys.count(key) == 1 for key in wanted) for wanted in (_FILE, _FOLDER))


def as_timelapse(grid: Grid, place: Place) -> Grid:
    """Cameras reuse file names, so the folder is part of the path. The files have to bear that out."""
    image = grid.names[grid.usual(_FILE) or 0]
    file = grid.cell_of(*_FILE)
    folder = grid.cell_of(*_FOLDER)

    def path(cells: list[str]) -> str:
        return f"{folder(cells)}/{file(cells)}" if folder(cells) and file(cells) else file(cells)

    if not (grid.has("File") and grid.has("RelativePath")):
        if place.best_path(grid, [file, path]) is file:
            return grid
        return rewritten(grid, Export(LABEL_TABLE, image=image), {image: path})
    if place.best_path(grid, [path, file]) is file:  # RelativePath has the file's name in it, so this is no Timelapse
        return grid
    standard = [name for name in grid.names if column_key(name) in (*_STANDARD, "deleteflag")]
    export = Export("Timelapse export", image=image, never_labels=standard)
    return rewritten(grid, export, {image: path}, lambda cells: "videos" * file(cells).lower().endswith(VIDEOS))


def is_table_of_ranks(grid: Grid) -> bool:
    ranks = [key for key in map(column_key, grid.names) if key in RANKS]
    is_a_taxonomy = len(ranks) >= 3 or ("genus" in ranks and (grid.has("species") or grid.has("specificEpithet")))
    return is_a_taxonomy and len(set(ranks)) == len(ranks)


def darwin_core_archive(media: Grid, place: Place) -> Grid | None:
    """Return an archive's table of media, such as GBIF's, with the taxon of each row's occurrence."""
    core = media.path.with_name(f"occurrence{media.path.suffix}")
    address = media.usual(("identifier", "accessuri"))
    if address is None or column_key(media.names[0]) not in ("gbifid", "coreid", "id") or not core.is_file():
        return None
    occurrences = place.table(core, "gbifID" if media.has("gbifID") else "id")
    if core == media.path or media.usual(("type", "format")) is None:
        return None
    grid = joined(media, itemgetter(0), occurrences, itemgetter(0), (*RANKS, "specificepithet", "scientificname"))
    kind = grid.cell_of("type", "format")
    export = Export("Darwin Core archive", image=media.names[address], group=media.names[0])
    grid = rewritten(
        grid, export, {}, lambda cells: "" if "image" in (kind(cells).casefold() or "image") else "that are not images"
    )
    return as_ranks(grid, place)


def as_ranks(grid: Grid, place: Place) -> Grid:
    """A row's label is the finest rank that it fills, unless the table has a column such as ``label`` as well."""
    columns = {}
    export = grid.known
    if grid.has("wi_taxon_id") or (grid.has("deployment_id") and grid.has("filename")):
        export = Export("Wildlife Insights download")
        grid = _with_labels_of_sequences(grid, place)
        if grid.has("filename"):
            image = grid.names[grid.named("filename")]
            export = replace(export, image=image)
            columns[image] = _path(grid, place)
    cell_at = {rank: grid.cell_of(rank) for rank in RANKS}
    common_name = grid.cell_of("commonname")
    cell_at["species"] = grid.cell_of("species", "specificepithet")
    scientific_name = grid.cell_of(*(() if grid.has("species") else ["scientificname"]))
    is_blank = grid.cell_of("isblank")

    def lineage(name: str, cells: list[str]) -> dict[str, str]:
        taxa = {rank: "" if cell(cells).casefold() in _NO_TAXON else cell(cells) for rank, cell in cell_at.items()}
        return taxa | {"species": _binomial(taxa["genus"], taxa["species"])}

    def taxon(cells: list[str]) -> str:
        *higher, species = lineage("", cells).values()
        finest = next(filter(None, [species, scientific_name(cells), *reversed(higher)]), "")
        if finest:
            return finest
        if mark_of(is_blank(cells)) == "yes" or common_name(cells).casefold() == "blank":
            return "blank"
        return NOT_LABELLED if common_name(cells).casefold() in _NO_TAXON else common_name(cells)

    own_label = grid.usual([key for key in column_names.LABEL if key not in RANKS and not key.endswith("id")])
    if own_label is not None:
        return rewritten(grid, replace(export, never_labels=[*export.never_labels, *RANKS], lineage=lineage), columns)
    identified_by = grid.cell_of("identifiedby")
    by_machine = sum(identified_by(cells).casefold() == "computer vision" for _, cells in grid.rows())
    notes = [f"Took the finest taxonomic rank of each row of {grid} as its label."]
    if by_machine:
        notes.append(f"{by_machine} row(s) of {grid} were identified by computer vision. They count like the others.")
    export = replace(export, label="finest rank", lineage=lineage, notes=[*export.notes, *notes])
    return rewritten(grid, export, columns | {"finest rank": taxon})


def _binomial(genus: str, species: str) -> str:
    """An epithet alone is no name: many genera have a *major*.

    >>> _binomial("Vulpes", "vulpes"), _binomial("Vulpes", "Vulpes lagopus")
    ('Vulpes vulpes', 'Vulpes lagopus')
    """
    has_genus = species.casefold().startswith((f"{genus.casefold()} ", f"{genus.casefold()}_"))
    return f"{genus} {species}" if genus and species[:1].islower() and not has_genus else species


def _path(grid: Grid, place: Place) -> Cell:
    """A file has the name that the camera gave it, in its deployment's folder, or else that of its download."""
    file = grid.cell_of("filename")
    deployment = grid.cell_of("deploymentid")
    ways = [
        file,
        lambda cells: f"{deployment(cells)}/{file(cells)}",
        grid.cell_of("location"),
        grid.cell_of("imageid"),
    ]
    return place.best_path(grid, ways)


def _with_labels_of_sequences(grid: Grid, place: Place) -> Grid:
    """A project that labels whole sequences keeps its labels in a second table. Each applies to all their images."""
    path = grid.path.with_name("sequences.csv")
    if path == grid.path or not grid.has("sequence_id") or not path.is_file():
        return grid
    sequences = place.table(path, "sequence_id")
    label_keys = (*RANKS, "commonname", "isblank", "identifiedby")
    return joined(grid, grid.cell_of("sequenceid"), sequences, sequences.cell_of("sequenceid"), label_keys)


def interpreted(grid: Grid, place: Place) -> Grid:
    """Return the grid as its format means it, or as it is if it has no format's signature."""
    if grid.export is not None:
        return grid
    if is_ecotaxa(grid):
        return as_ecotaxa(grid, place)
    if archive := darwin_core_archive(grid, place):
        return archive
    if is_timelapse(grid):
        grid = as_timelapse(grid, place)
    return as_ranks(grid, place) if is_table_of_ranks(grid) else grid
