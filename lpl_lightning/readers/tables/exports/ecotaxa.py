"""EcoTaxa's TSV exports: a row for each image of an object, below an optional row of types."""

from collections import defaultdict

from lpl_lightning.readers.tables.exports.base import Place, rewritten
from lpl_lightning.readers.tables.grid import NOT_LABELLED, Export, Grid

_TYPES = {"[t]", "[f]", ""}
_VALIDATED = ("validated", "v")


def recognises(grid: Grid) -> bool:
    return sum(map(grid.has, ("img_file_name", "object_id", "object_annotation_category"))) >= 2


def interpreted(grid: Grid, place: Place) -> Grid:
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
