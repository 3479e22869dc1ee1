"""scikit-learn's interface to the frozen network and its head."""

from lpl_lightning.estimators.image_embedder import ImageEmbedder

__all__ = ["ImageEmbedder"]
