"""Tables that give an image's folder and its file in two columns, as Timelapse and camtrapR do."""

from lpl_lightning.data.class_names import column_key
from lpl_lightning.readers.tables.exports.base import Place, rewritten
from lpl_lightning.readers.tables.grid import LABEL_TABLE, VIDEOS, Export, Grid

_FILE = ("file", "filename")
_FOLDER = ("relativepath", "directory", "folder")
# Timelapse fills these in by itself. The other columns are those of the user's template.
_STANDARD = ("rootfolder", "relativepath", "folder", "datetime", "date", "time", "utcoffset", "imagequality")


def recognises(grid: Grid) -> bool:
    keys = list(map(column_key, grid.names))
    return all(any(keys.count(key) == 1 for key in wanted) for wanted in (_FILE, _FOLDER))


def interpreted(grid: Grid, place: Place) -> Grid:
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
