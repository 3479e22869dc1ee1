import csv
import random
from pathlib import Path

import pytest
from lightning.pytorch import Callback

from lpl_lightning.features import embedding
from lpl_lightning.prediction.csv_file import GrowingCsv
from tests.support import photos

PREDICT = ["predict", "--ckpt_path=run/checkpoints/last.ckpt", "--data.root=d/train", "--data.batch_size=4"]


class Watch(Callback):
    seen = 0
    dies_after = None

    def on_predict_batch_end(self, trainer, module, outputs, *_):
        Watch.seen += len(outputs)
        if Watch.dies_after and Watch.seen >= Watch.dies_after:
            raise SystemError


def test_a_job_goes_on_where_it_was_stopped_and_loses_no_file(lpl, monkeypatch):
    lpl(*photos.fit(root=photos.folders()))
    lpl(*PREDICT, "--output=whole.csv")
    monkeypatch.setattr(embedding, "_IMAGES_PER_BLOCK", 8)
    watched = [*PREDICT, f"--trainer.callbacks={__name__}.Watch"]

    def stop_after_two_batches():
        monkeypatch.setattr(Watch, "seen", 0)
        monkeypatch.setattr(Watch, "dies_after", 12)
        with pytest.raises(SystemError):
            lpl(*watched)
        Watch.seen, Watch.dies_after = 0, None

    stop_after_two_batches()
    lpl(*watched)
    assert Watch.seen == 21 - 8
    whole = Path("whole.csv").read_bytes()
    assert Path("predictions.csv").read_bytes() == whole
    assert not list(Path().glob("*.partial"))

    stop_after_two_batches()
    Path("predictions.csv").write_bytes(edited := whole.replace(b"cat", b"lynx"))
    photos.paint("d/train/cat/0.png", [2], photos.np.random.RandomState(1))
    assert "kept as predictions.previous-1.csv" in lpl(*watched)
    assert Watch.seen == 21  # an image has changed
    assert Path("predictions.previous-1.csv").read_bytes() == edited
    assert "kept" not in lpl(*PREDICT)


@pytest.mark.parametrize("seed", range(20))
def test_a_partial_file_may_be_cut_at_any_byte(seed):
    chance = random.Random(seed)
    rows = [["".join(chance.choices('aé",\r\n', k=5)) for _ in range(chance.randint(1, 3))] for _ in range(8)]
    rows = [[f"x{cell}" for cell in row] for row in rows]
    GrowingCsv("out.csv", "0" * 12).extend(rows)
    (partial,) = Path().glob("*.partial")
    partial.write_bytes(partial.read_bytes()[: chance.randrange(partial.stat().st_size)])

    file = GrowingCsv("out.csv", "0" * 12)
    file.keep_complete_rows(len(rows))
    file.extend(rows[file.done :])
    file.finish(lambda width: ["a", "b", "c"])
    with open("out.csv", newline="", encoding="utf-8") as written:
        assert list(csv.reader(written))[1:] == [row + [""] * (3 - len(row)) for row in rows]


def test_a_job_begins_again_if_anything_that_a_row_depends_on_has_changed(lpl):
    lpl(*photos.fit(root=photos.folders()))
    tables = {
        "prior.csv": "cat,1\ndog,2\nowl,3\n",
        "ranks.csv": "species,family\ncat,x\ndog,x\nowl,y\n",
        "list.csv": "image,site\n" + "".join(f"{path},x\n" for path in sorted(Path("d/train").rglob("*.png"))),
    }
    job = [*PREDICT, "--data.root=list.csv", f"--trainer.callbacks={__name__}.Watch", "--keep_columns=true"]
    job += ["--min_accuracy=0.5", "--taxonomy=ranks.csv"]

    def images_predicted(before, after, edits):
        for name, text in tables.items():
            Path(name).write_text(text)
        Watch.seen, Watch.dies_after = 0, 12
        with pytest.raises(SystemError):
            lpl(*job, *before)
        Watch.seen, Watch.dies_after = 0, None
        for name, text in tables.items():
            Path(name).write_text(text.replace(*edits.get(name, ("", ""))))
        lpl(*job, *after)
        return Watch.seen

    prior = ["--prior=prior.csv"]
    assert images_predicted(prior, prior, {}) == 21 - 8
    assert images_predicted([], prior, {}) == 21
    for edits in ({"prior.csv": ("3", "4")}, {"ranks.csv": ("x", "z")}, {"list.csv": (",x", ",y")}):
        assert images_predicted(prior, prior, edits) == 21, edits
