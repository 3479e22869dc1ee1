"""Which images and labels take part, and telling the user of those that do not."""

from lpl_lightning.data.notices import inform, warn
from lpl_lightning.data.readers.folder_names import split_of_folders
from lpl_lightning.errors import LPLError, listing
from lpl_lightning.labelling.folder import ImageFolder
from lpl_lightning.labelling.sheet import Sheet

_HELD_OUT = ("val", "test")


def training_images(folder: ImageFolder, sheet: Sheet) -> list[str]:
    """Leave out the images that the table, or a folder beside one for training, keeps for validation or testing."""
    by_folder = {name: split_of_folders(name.split("/")[:-1]) for name in folder.names}
    if "train" not in by_folder.values():
        by_folder = {}
    by_table = sheet.splits()
    names = [name for name in folder.names if (by_table.get(name) or by_folder.get(name)) not in _HELD_OUT]
    if not names:
        raise LPLError(f"{sheet.path} keeps all images for validation or testing. Give those to label the split train.")
    if len(names) < len(folder.names):
        inform(f"Left out the {len(folder.names) - len(names):,} validation and test images.")
    return names


def warn_of_surprises(folder: ImageFolder, sheet: Sheet) -> None:
    missing = [image for image in sheet.labels if image not in folder.index]
    if missing:
        warn(f"{sheet.path} labels {len(missing)} image(s) that are not in the folder: {listing(missing, 3)}.")
    if sheet.label_column is None and len(sheet.header) > 1:
        warn(
            f"{sheet.path} has no column of class names, so no image counts as labelled. "
            f"If one of {listing(map(repr, sheet.header))} holds them, name it label."
        )
    empty = sum(not names for names in sheet.labels.values())
    if 2 * empty > len(sheet.labels):
        warn(f"In {sheet.path}, {empty} empty cells say that no label applies. Write ? for images not yet labelled.")
    if not sheet.path.exists() and len({name.rpartition("/")[0] for name in folder.names}) > 1:
        inform(f"Starting without labels: they come from {sheet.path} alone, and not from the names of folders.")
