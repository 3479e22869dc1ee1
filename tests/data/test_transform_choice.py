from dataclasses import replace

import numpy as np
import pytest
from torch import nn

from lpl_lightning import LPLError
from lpl_lightning.data import DataInfo, SmallImages, Transform, transform_choice
from lpl_lightning.data.catalog import Labels, Split
from lpl_lightning.data.transform_choice import TransformChoice
from lpl_lightning.utilities.parts import describe
from tests.support.training import vectors

IMAGES = Split.whole(np.zeros((3, 16, 16, 3), dtype=np.uint8), Labels.single([0, 1, 0], 2))
TRAINED = DataInfo("single_label", ["a", "b"], [2, 1], 3, describe(SmallImages(9)))


class AsWideAsTheNetwork(Transform):
    def suited_to(self, network):
        return Transform(network.in_features)


def test_a_given_transform_wins_and_is_suited_to_each_network_in_turn():
    choice = TransformChoice(AsWideAsTheNetwork(), multilabel=False)
    chosen = []
    for width in (5, 5, 7):
        choice.choose(IMAGES, nn.Linear(width, 1), TRAINED)
        chosen.append(choice.current)
    assert [each.size for each in chosen] == [5, 5, 7] and chosen[0] is chosen[1]


def test_the_default_is_for_the_network_until_a_checkpoint_brings_its_own(monkeypatch):
    def default(sample, *, multilabel, network):
        return Transform(sample[0].width + network.in_features)

    monkeypatch.setattr(transform_choice, "default_transform", default)
    choice = TransformChoice(None, multilabel=False)
    choice.choose(IMAGES, nn.Linear(5, 1), None)
    assert choice.current.size == 21
    choice.update(IMAGES, nn.Linear(5, 1), TRAINED)
    assert describe(choice.current) == TRAINED.transform


def test_only_images_need_a_transform():
    choice = TransformChoice(None, multilabel=False)
    trained = replace(TRAINED, transform=None)
    choice.choose(replace(IMAGES, store=vectors()), None, trained)
    assert choice.current is None
    with pytest.raises(LPLError, match="no stored transform"):
        choice.choose(IMAGES, None, trained)
