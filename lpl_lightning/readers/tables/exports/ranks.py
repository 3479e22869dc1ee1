"""Tables with a column for each taxonomic rank, such as the downloads of Wildlife Insights."""

from collections.abc import Iterator
from dataclasses import replace

from lpl_lightning.data.class_names import column_key
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.cells import mark_of
from lpl_lightning.readers.tables.exports.base import Cell, Place, cell_of, rewritten
from lpl_lightning.readers.tables.grid import NOT_LABELLED, Export, Grid, Row

RANKS = ("kingdom", "phylum", "class", "order", "family", "genus", "species")
_NO_TAXON = ("", "na", "n/a", "nan", "null", "none", "unknown", "no cv result", "sp", "sp.", "spp", "spp.")


def recognises(grid: Grid) -> bool:
    ranks = [key for key in map(column_key, grid.names) if key in RANKS]
    is_a_taxonomy = len(ranks) >= 3 or {"genus", "species"}.issubset(ranks)
    return is_a_taxonomy and len(set(ranks)) == len(ranks)


def interpreted(grid: Grid, place: Place) -> Grid:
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
    cell_at = {rank: cell_of(grid, rank) for rank in RANKS}
    common_name = cell_of(grid, "commonname")
    is_blank = cell_of(grid, "isblank")

    def lineage(name: str, cells: list[str]) -> dict[str, str]:
        taxa = {rank: "" if cell(cells).casefold() in _NO_TAXON else cell(cells) for rank, cell in cell_at.items()}
        return taxa | {"species": _binomial(taxa["genus"], taxa["species"])}

    def taxon(cells: list[str]) -> str:
        finest = next(filter(None, reversed(lineage("", cells).values())), "")
        if finest:
            return finest
        if mark_of(is_blank(cells)) == "yes" or common_name(cells).casefold() == "blank":
            return "blank"
        return NOT_LABELLED if common_name(cells).casefold() in _NO_TAXON else common_name(cells)

    own_label = grid.usual([key for key in column_names.LABEL if key not in RANKS and not key.endswith("id")])
    if own_label is not None:
        return rewritten(grid, replace(export, never_labels=[*export.never_labels, *RANKS], lineage=lineage), columns)
    identified_by = cell_of(grid, "identifiedby")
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
    file = cell_of(grid, "filename")
    deployment = cell_of(grid, "deploymentid")
    ways = [
        file,
        lambda cells: f"{deployment(cells)}/{file(cells)}",
        cell_of(grid, "location"),
        cell_of(grid, "imageid"),
    ]
    return place.best_path(grid, ways)


def _with_labels_of_sequences(grid: Grid, place: Place) -> Grid:
    """A project that labels whole sequences keeps its labels in a second table. Each applies to all their images."""
    path = grid.path.with_name("sequences.csv")
    if path == grid.path or not grid.has("sequence_id") or not path.is_file():
        return grid
    sequences = place.table(path, "sequence_id")
    label_keys = (*RANKS, "commonname", "isblank", "identifiedby")
    names = [name for name in sequences.names if column_key(name) in label_keys]
    columns = list(map(sequences.named, names))
    sequence_of_label = cell_of(sequences, "sequenceid")
    labels: dict[str, list[list[str]]] = {}
    for _, cells in sequences.rows():
        labels.setdefault(sequence_of_label(cells), []).append([cells[column] for column in columns])
    kept = [column for column, name in enumerate(grid.names) if column_key(name) not in label_keys]
    sequence = cell_of(grid, "sequenceid")

    def rows() -> Iterator[Row]:
        for number, cells in grid.rows():
            for label in labels.get(sequence(cells), [[""] * len(names)]):
                yield number, [cells[column] for column in kept] + label

    return Grid(grid.path, [grid.names[column] for column in kept] + names, rows)
