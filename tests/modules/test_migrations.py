import copy
from dataclasses import fields

import pytest

from lpl_lightning import LPLError
from lpl_lightning.checkpoints import HEADER, header_of, read_checkpoint
from lpl_lightning.checkpoints.contents import make_header
from lpl_lightning.checkpoints.header import FORMAT_VERSION, MIGRATIONS
from lpl_lightning.data import DataInfo
from lpl_lightning.modules import Classifier
from tests.support.training import ROOT


def test_every_earlier_version_has_a_migration():
    assert sorted(MIGRATIONS) == list(range(1, FORMAT_VERSION))


@pytest.mark.parametrize("task", ["single_label", "multi_label"])
def test_a_header_of_version_1_is_lifted_to_todays_and_loses_nothing(task):
    path = ROOT / "tests" / "fixtures" / "format_1" / task / "checkpoints" / "last.ckpt"
    checkpoint = read_checkpoint(path)
    stored = copy.deepcopy(checkpoint[HEADER])
    lifted = header_of(checkpoint)
    assert (checkpoint[HEADER]["format_version"], lifted["format_version"]) == (1, FORMAT_VERSION)
    assert checkpoint[HEADER]["data_info"] == stored["data_info"]
    assert lifted["data_info"] == stored["data_info"] | {
        "unknown_counts": None,
        "intensity": None,
        "crops": False,
        "taxonomy": None,
        "reader": None,
        "renames": {},
    }
    assert set(lifted["data_info"]) == {field.name for field in fields(DataInfo)}
    assert all(lifted[key] == stored[key] for key in ("model", "missing", "datamodule", "library_version"))
    assert lifted.keys() == make_header(Classifier.load_from_checkpoint(path), None).keys() | {"random"}


def test_a_version_that_never_was_is_refused():
    with pytest.raises(LPLError, match="not saved by"):
        header_of({HEADER: {"format_version": 0}})
