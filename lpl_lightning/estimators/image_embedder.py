"""A frozen pretrained network as a scikit-learn transformer."""

from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from lpl_lightning.data import ScaledPhotos
from lpl_lightning.data.catalog import Split
from lpl_lightning.data.images import Intensity, fit_intensity
from lpl_lightning.data.images.intensity import Samples
from lpl_lightning.features.cache import feature_folder
from lpl_lightning.features.embedding import Embedder
from lpl_lightning.networks import TransformersBackbone
from lpl_lightning.readers.reading import read_prediction_data
from lpl_lightning.readers.unlabelled import deep_samples
from lpl_lightning.utilities import hardware
from lpl_lightning.utilities.messages import LPLError, check_choice, listing

_TRAINER_PRECISION = {
    "auto": "auto",
    "int8": "auto",
    "float32": "32-true",
    "32-true": "32-true",
    "bf16-mixed": "bf16-mixed",
}


class ImageEmbedder(TransformerMixin, BaseEstimator):
    """Turns images into a pretrained network's features, through the same cache as ``lpl fit``.

    The images are paths, PIL images, arrays, a DataFrame with a column of paths, or a folder, whose files are taken in
    the order of their names. A pickle holds the network's name and not its weights.

    Args:
        name: A model's name on huggingface.co, or a folder written by ``save_pretrained``.
        precision: ``auto`` is that of ``--config photos``: bf16 where the hardware has it, and else float32. ``int8``
            is that of ``--config auto``, and faster on a CPU. ``float32``, or the Trainer's ``32-true``, is the most
            exact.
        cache: The folder for features. None is ``lpl_lightning/features`` under ``$XDG_CACHE_HOME`` or ``~/.cache``.

    Attributes:
        intensity_: How ``fit`` found that deep images are scaled, or None. Ordinary pictures need no ``fit``.
    """

    def __init__(
        self, name: str | Path = "facebook/dinov2-small", *, precision: str = "auto", cache: str | Path | None = None
    ) -> None:
        self.name = name
        self.precision = precision
        self.cache = cache

    def fit(self, X: Any, y: Any = None) -> Self:
        """Load the network and, for images of more than 8 bits or 3 channels, learn the range of their values."""
        images = deep_samples(X) or _read(X).store
        self.intensity_ = fit_intensity(images).intensity if isinstance(images[0], str | Samples) else None
        self._embedder()
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return float32 features, a row for each image."""
        split = _read(X, getattr(self, "intensity_", None))
        return self._embedder()(split, "given").numpy()

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        width: Any = self._embedder().network.num_features
        return np.array([f"imageembedder{column}" for column in range(width)], dtype=object)

    def _embedder(self) -> Embedder:
        """Return the Embedder for the present parameters, which is kept from call to call."""
        parameters, embedder = getattr(self, "_loaded", (None, None))
        if embedder is None or parameters != self.get_params():
            check_choice("precision", self.precision, *_TRAINER_PRECISION)
            network = TransformersBackbone(self.name, precision="int8" if self.precision == "int8" else None)
            device = hardware.default_device()
            dtype = hardware.embedding_dtype(_TRAINER_PRECISION[self.precision], device)
            transform = ScaledPhotos().suited_to(network)
            embedder = Embedder(
                network, transform, feature_folder(self.cache), device=device, dtype=dtype, must_store=False
            )
            self._loaded = (self.get_params(), embedder)
        return embedder

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_loaded"}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.two_d_array = False
        tags.input_tags.string = True
        tags.transformer_tags.preserves_dtype = []
        return tags


def _read(images: Any, intensity: Intensity | None = None) -> Split:
    catalog = read_prediction_data(images, intensity=intensity)
    if catalog.problems:  # leaving rows out would shift the features against their labels
        raise LPLError(f"{len(catalog.problems)} row(s) cannot be used: {listing(catalog.problems, 5, '; ')}.")
    return catalog.splits["predict"]
