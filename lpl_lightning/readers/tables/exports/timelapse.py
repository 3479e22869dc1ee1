"""Tables that give an image's folder and its file in two columns, as Timelapse and camtrapR do."""

from pathlib import PurePath

from lpl_lightning.data.class_names import column_key
from lpl_lightning.readers.tables.exports.base import Place, cell_of, rewritten
from lpl_lightning.readers.tables.grid import LABEL_TABLE, Export, Grid

_FILE = ("file", "filename")
_FOLDER = ("relativepath", "directory", "folder")
# Timelapse fills these in by itself. The other columns are those of the user's template.
_STANDARD = ("rootfolder", "relativepath", "folder", "datetime", "date", "time", "utcoffset", "imagequality")
_VIDEOS = (".avi", ".mp4", ".asf", ".mov", ".wmv")


def recognises(grid: Grid) -> bool:
    keys = list(map(column_key, grid.names))
    return all(any(keys.count(key) == 1 for key in wanted) for wanted in (_FILE, _FOLDER))


def interpreted(grid: Grid, place: Place) -> Grid:
    """Cameras reuse file names, so the folder is part of the path. The files have to bear that out."""
    file_column = grid.usual(_FILE)
    assert file_column is not None
    image = grid.names[file_column]
    file = cell_of(grid, *_FILE)
    folder = cell_of(grid, *_FOLDER)

    def path(cells: list[str]) -> str:
        return f"{folder(cells)}/{file(cells)}" if folder(cells) and file(cells) else file(cells)

    def is_no_video(cells: list[str]) -> bool:
        return PurePath(file(cells)).suffix.lower() not in _VIDEOS

    if not (grid.has("File") and grid.has("RelativePath")):
        if place.best_path(grid, [file, path]) is file:
            return grid
        return rewritten(grid, Export(LABEL_TABLE, image=image), {image: path})
    if place.best_path(grid, [path, file]) is file:  # RelativePath has the file's name in it, so this is no Timelapse
        return grid
    standard = [name for name in grid.names if column_key(name) in (*_STANDARD, "deleteflag")]
    videos = sum(not is_no_video(cells) for _, cells in grid.rows())
    notes = [f"Left out the {videos} video(s) of {grid}."] if videos else []
    export = Export("Timelapse export", image=image, never_labels=standard, notes=notes)
    return rewritten(grid, export, {image: path}, keep=is_no_video)
