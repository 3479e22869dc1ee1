"""scikit-learn's interface to the frozen network and its head."""

from lpl_lightning.utilities.messages import naming_missing_packages

with naming_missing_packages():
    from lpl_lightning.estimators.image_embedder import ImageEmbedder
    from lpl_lightning.estimators.long_tail_classifier import LongTailClassifier

__all__ = ["ImageEmbedder", "LongTailClassifier"]
