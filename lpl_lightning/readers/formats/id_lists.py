"""Lists of image ids, among them the published VOC-MLT and COCO-MLT training sets (Wu et al., 2020).

Those two are for non-commercial use only, so they are downloaded and not shipped.
"""

from pathlib import Path

from lpl_lightning.readers.text import filled_lines, read_text
from lpl_lightning.utilities.files import cache_dir, download
from lpl_lightning.utilities.messages import LPLError

_REPOSITORY = (
    "https://raw.githubusercontent.com/wutong16/DistributionBalancedLoss/"
    "14460d0acda6a3e77a8a6a5999b9746243cb1535/appendix/"
)
PUBLISHED = {
    "voc-mlt": (
        _REPOSITORY + "VOCdevkit/longtail2012/img_id.txt",
        "sha256:6e49185d5421236718f7393e952f5790e5c0cfeb1694892b1b971f59725d5ebc",
    ),
    "coco-mlt": (
        _REPOSITORY + "coco/longtail2017/img_id.pkl",  # plain text, despite its name
        "sha256:f31e853d2c7b69512c62b65ff1db067a49b3ab86a62f685c7da86b7c3dd04768",
    ),
}


def fetch_ids(source: str | Path) -> Path:
    """Return the list's file, downloading it if ``source`` names a published one."""
    name = str(source)
    if name not in PUBLISHED:
        return Path(source).expanduser()

    url, checksum = PUBLISHED[name]
    return download([url], cache_dir() / f"{name}.txt", checksum)


def read_ids(source: str | Path) -> tuple[Path, list[tuple[int, str]]]:
    """Return the list's file, and the row and id of each entry."""
    path = fetch_ids(source)
    ids = list(filled_lines(read_text(path)))
    if not ids:
        raise LPLError(f"{path} lists no image ids.")
    return path, ids
