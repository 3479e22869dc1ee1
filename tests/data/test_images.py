from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lpl_lightning import LongTailDataModule, LPLError
from lpl_lightning.data import limits, open_image
from tests.support import layouts


def test_exif_rotation_is_applied():
    picture, exif = Image.new("RGB", (40, 20)), Image.Exif()
    picture.paste((255, 255, 255), (0, 0, 20, 20))
    exif[0x0112] = 6
    picture.save("turned.jpg", exif=exif)
    shown = np.asarray(open_image("turned.jpg"))
    assert shown.shape == (40, 20, 3) and shown[5].min() > 240 and shown[35].max() < 15


@pytest.mark.parametrize(
    ("name", "picture", "colour"),
    [
        ("deep.png", Image.fromarray(np.full((4, 4), 32896, np.uint16)), (128, 128, 128)),
        ("grey.png", Image.new("L", (4, 4), 70), (70, 70, 70)),
        ("bits.png", Image.new("1", (4, 4), 1), (255, 255, 255)),
        ("cmyk.tif", Image.new("CMYK", (4, 4), (255, 0, 0, 0)), (0, 255, 255)),
        ("palette.png", Image.new("RGB", (4, 4), (255, 0, 0)).convert("P"), (255, 0, 0)),
        ("clear.png", Image.new("RGBA", (4, 4), (0, 0, 0, 0)), (255, 255, 255)),
        ("half.png", Image.new("LA", (4, 4), (0, 128)), (127, 127, 127)),
    ],
)
def test_every_mode_gives_the_rgb_that_a_viewer_shows(name, picture, colour):
    picture.save(name)
    assert open_image(name).getpixel((1, 1)) == colour


def test_too_many_pixels_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_PIXELS", 100)
    with pytest.raises(LPLError, match="over the limit"):
        open_image(str(layouts.image("large.png")))


def test_bad_files_are_reported_together_with_their_rows_or_skipped():
    table = layouts.table("data", ["a", "b", "a", "b", "a"])
    whole = layouts.image("data/cut.jpg", size=(300, 300)).read_bytes()
    Path("data/cut.jpg").write_bytes(whole[: len(whole) * 3 // 4])
    Path("data/1.png").unlink()
    Path("data/2.png").write_text("not an image")
    table.write_text(table.read_text() + "cut.jpg,b\n")
    with pytest.raises(LPLError, match=r"3 image.*row 3: .*1.png \(missing.*row 4: .*2.png.*row 7: .*cut.jpg"):
        LongTailDataModule(table).setup("fit")
    with pytest.warns(UserWarning, match="Skipping 3 image"):
        (data := LongTailDataModule(table, bad_files="skip")).setup("fit")
    assert data.class_counts == [2, 1]
