"""The settings of ``tuning=``. The package ``tuning`` does the work, and is loaded only when it is needed."""

from pathlib import Path

from lpl_lightning.utilities.messages import check_range
from lpl_lightning.utilities.parts import Part


class HeadTuning(Part):
    """Freeze the network, and fit the head on its cached features when ``fit`` starts.

    Cross-validation on the training images chooses the regularisation and, unless the classifier was given a
    perturbation or a loss, the method.

    Args:
        folds: How many folds. Groups stay whole.
        max_images: From more training images than this, a sample chooses. The final head trains on all.
        steps: Length of each head's training, in batches of 256. None suits it to the data.
        cache: The folder for features. None is ``lpl_lightning/features`` under ``$XDG_CACHE_HOME`` or ``~/.cache``.
        emphasise_rare: While adapters train on single-label data with the chosen method, draw rare classes more often,
            and take from each image's logit what the head owes to having seen it.
        choose_features: Let cross-validation join a middle block's features to the last one's, and pick among more
            than three channels, which are then embedded apart. It is for a ``TransformersBackbone`` or a
            ``BackboneChoice``: other networks have one set of features.
    """

    def __init__(
        self,
        *,
        folds: int = 5,
        max_images: int = 20_000,
        steps: int | None = None,
        cache: str | Path | None = None,
        emphasise_rare: bool = False,
        choose_features: bool = False,
    ) -> None:
        check_range("folds", folds, 2)
        check_range("max_images", max_images, 1)
        check_range("steps", steps, 1)
        self.folds = folds
        self.max_images = max_images
        self.steps = steps
        self.cache = cache
        self.emphasise_rare = emphasise_rare
        self.choose_features = choose_features
