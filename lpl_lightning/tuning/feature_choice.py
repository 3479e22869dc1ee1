"""Which of a backbone's features the head gets: of which blocks and, in an image of tiles, of which channels."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from lpl_lightning.metrics import Scores
from lpl_lightning.networks import TransformersBackbone
from lpl_lightning.utilities.messages import percent

MOST_FEATURES = 4608  # the time to whiten them grows with the cube of their number

Judge = Callable[[Tensor], Scores | None]
"""Cross-validates features (N, D). None means that there are too few images."""


class FeatureChoice(NamedTuple):
    """Arguments for ``TransformersBackbone.use_features``, their scores, and sentences that give the reasons."""

    middle_block: bool
    tiles: list[int]
    scores: Scores | None
    reasons: list[str]

    def of(self, features: Tensor, network: TransformersBackbone) -> Tensor:
        """Return the chosen ones (N, D) among the features of all tiles and both blocks (N, tiles, width)."""
        return features[:, self.tiles, : network.tile_width(self.middle_block)].flatten(1)


def choose_features(
    features: Tensor, network: TransformersBackbone, channels: list[str], judge: Judge
) -> FeatureChoice:
    """Join the tiles, the best first, until one lowers the score. Then add the middle block if that raises it.

    Args:
        features: Of all tiles and both blocks, shape (N, tiles, width).
        network: It gave them.
        channels: What each tile shows.
        judge: Scores a choice.
    """

    def tried(tiles: list[int], middle_block: bool = False) -> FeatureChoice:
        choice = FeatureChoice(middle_block, sorted(tiles), None, [])
        return choice._replace(scores=judge(choice.of(features, network)))

    width = network.tile_width(middle_block=False)
    alone = [tried([tile]) for tile in range(features.shape[1])]
    best, *others = sorted(alone, key=lambda choice: -score_of(choice.scores))
    for other in others[: max(0, MOST_FEATURES // width - 1)]:
        joined = tried(best.tiles + other.tiles)
        if score_of(joined.scores) < score_of(best.scores):
            break
        best = joined
    reasons = []
    if others:
        used = ", ".join(channels[tile] for tile in best.tiles)
        scores = ", ".join(
            f"{name}: {percent(score_of(each.scores))}" for name, each in zip(channels, alone, strict=True)
        )
        reasons.append(f"{network.name} sees each channel apart, and uses {used}. Their scores alone are {scores}.")
    if best.scores is not None and width < features.shape[2] <= MOST_FEATURES / len(best.tiles):
        both = tried(best.tiles, middle_block=True)
        scores = f"{percent(score_of(both.scores))} with it, and {percent(score_of(best.scores))} without"
        best = max(best, both, key=lambda choice: score_of(choice.scores))
        verb = "adds" if best is both else "does not add"
        reasons.append(f"{network.name} {verb} an earlier layer's view of the image: a sample scores {scores}.")
    return best._replace(reasons=reasons)


def score_of(scores: Scores | None) -> float:
    return 0.0 if scores is None else scores.headline["map" if scores.multilabel else "balanced_top1"].value
