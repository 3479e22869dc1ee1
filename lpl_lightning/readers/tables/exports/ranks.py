"""Tables with a column for each taxonomic rank, such as the downloads of Wildlife Insights."""

from dataclasses import replace
from operator import itemgetter

from lpl_lightning.data.class_names import column_key
from lpl_lightning.readers.tables import column_names
from lpl_lightning.readers.tables.cells import mark_of
from lpl_lightning.readers.tables.exports.base import Cell, Place, joined, rewritten
from lpl_lightning.readers.tables.grid import NOT_LABELLED, Export, Grid

RANKS = ("kingdom", "phylum", "class", "order", "family", "genus", "species")
_NO_TAXON = ("", "na", "n/a", "nan", "null", "none", "unknown", "no cv result", "sp", "sp.", "spp", "spp.")


def recognises(grid: Grid) -> bool:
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
    return interpreted(grid, place)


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
