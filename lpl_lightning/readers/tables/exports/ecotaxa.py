"""EcoTaxa's TSV exports: a row for each image of an object, below an optional row of types."""

from lpl_lightning.readers.tables.exports.base import cell_of, rewritten
from lpl_lightning.readers.tables.grid import NOT_LABELLED, Export, Grid

_TYPES = {"[t]", "[f]", ""}
_VALIDATED = ("validated", "v")


def recognises(grid: Grid) -> bool:
    return sum(map(grid.has, ("img_file_name", "object_id", "object_annotation_category"))) >= 2


def interpreted(grid: Grid) -> Grid:
    """Only what a person has validated is a label. The rest is a classifier's prediction, or marked as dubious."""
    category = cell_of(grid, "objectannotationcategory")
    status = cell_of(grid, "objectannotationstatus")
    hierarchy = cell_of(grid, "objectannotationhierarchy")
    has_status = grid.has("object_annotation_status")

    def taxon(cells: list[str]) -> str:
        is_validated = not has_status or status(cells).casefold() in _VALIDATED
        name = category(cells) or hierarchy(cells).rpartition(">")[2]
        return name if is_validated and name else NOT_LABELLED

    def lineage(name: str, cells: list[str]) -> dict[str, str]:
        steps = filter(None, map(str.strip, hierarchy(cells).split(">")))
        return {f"level {level}": step for level, step in enumerate(steps, 1)}

    objects = [cell_of(grid, "objectid")(cells) for cells in grid.first_rows]
    has_several_views = len(set(objects)) < len(objects) and all(objects)
    export = Export(
        "EcoTaxa export",
        image="img_file_name" if grid.has("img_file_name") else "object_id",
        label="taxon",
        group="object_id" if has_several_views else None,
        lineage=lineage,
        unlabelled="that nobody has validated (predicted, dubious or unclassified)",
    )
    return rewritten(grid, export, {"taxon": taxon}, keep=lambda cells: not _TYPES.issuperset(cells))
