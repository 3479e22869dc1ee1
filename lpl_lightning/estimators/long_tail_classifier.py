"""The head search of the ``photos`` recipes, as a scikit-learn classifier."""

import copy
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Tags, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from lpl_lightning.functional.folds import counts_of
from lpl_lightning.networks.feature_maps import FeatureMap, KernelFeatures, Whitening, feature_map_for
from lpl_lightning.tuning import HeadTuning
from lpl_lightning.tuning.head_training import in_parts, usual_head
from lpl_lightning.tuning.search import fit_head
from lpl_lightning.utilities.messages import LPLError

_FLOATS = (np.float64, np.float32)
_TABLE = ["method", "setting", "score", "rare_score", "difference", "low", "high", "tie", "chosen"]
_NARROWEST_EMBEDDING = 128
_MOST_UNEVEN = 2  # the columns' mean spread over their median spread


class LongTailClassifier(ClassifierMixin, BaseEstimator):
    """Classify rows of dense features, with a long-tail method that cross-validation chooses.

    It aims at balanced accuracy, or at mAP for multi-label data, so it favours rare classes. On embeddings it fits the
    head that ``lpl fit --config photos`` fits. Fewer than 128 columns, or columns of unlike scales, are standardised.

    Args:
        folds: How many folds. Groups stay whole.
        max_samples: From more rows than this, a sample chooses the method. The final head trains on all.
        steps: Length of each head's training, in batches of 256. None suits it to the data.
        random_state: Of the folds and the batches.
        verbose: Show a progress bar.

    Attributes:
        classes_: The classes, sorted. For multi-label data, the numbers of ``y``'s columns.
        cv_results_: A DataFrame with one row for each method that was tried, the chosen one first. ``score`` is
            balanced accuracy or mAP, and ``low`` to ``high`` is the 95% interval of its ``difference`` from the best.
            A method that was dropped after the first fold has NaN in these.
        thresholds_: For multi-label data, the probability from which each label is predicted. Otherwise None.

    Example:
        >>> X, y = [[1.0], [1.2], [0.9], [1.1], [5.0], [5.3]], ["cod", "cod", "cod", "cod", "eel", "eel"]
        >>> LongTailClassifier(folds=2, steps=1).fit(X, y).predict([[4.8]]).tolist()
        ['eel']
    """

    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        *,
        folds: int = 5,
        max_samples: int = 20_000,
        steps: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
        verbose: bool = False,
    ) -> None:
        self.folds = folds
        self.max_samples = max_samples
        self.steps = steps
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Choose the method, and train the head on all rows.

        Args:
            X: Features (N, D).
            y: Classes (N,), or labels (N, C) of 0 and 1, with -1 where unknown.
            groups: One value per row, such as the patient or the track. A group stays in one fold.
        """
        settings = HeadTuning(folds=self.folds, max_images=self.max_samples, steps=self.steps)
        features, labels = validate_data(self, X, y, dtype=_FLOATS, multi_output=True)
        target = self._learn_classes(labels.toarray() if issparse(labels) else labels)
        num_classes = len(self.classes_)
        seed = self._seed()
        self._scaler = None if are_embeddings(features) else column_scaler(features)
        rows = self._rows(features)
        feature_map = None if self._scaler is None else map_for_columns(rows, multilabel=target.ndim == 2)
        fitted = fit_head(
            rows,
            target,
            num_classes,
            groups=_group_ids(groups, labels),
            settings=settings,
            head=usual_head(rows, target, num_classes, seed, feature_map),
            seed=seed,
            show_progress=self.verbose,
        )
        self._head = fitted.head
        self._calibration = fitted.decisions.calibration(counts_of(target, num_classes).tolist())
        self.thresholds_ = None
        if target.ndim == 2:
            self.thresholds_ = np.array(fitted.decisions.fitted("thresholds") or [0.5] * num_classes)
        dropped = [row | {"tie": False, "chosen": False} for row in fitted.record["dropped"]]
        table = pd.DataFrame(fitted.record["candidates"] + dropped, columns=_TABLE)
        self.cv_results_ = table.sort_values(["chosen", "score"], ascending=False, ignore_index=True)
        return self

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return the probabilities (N, C), in the order of ``classes_``."""
        check_is_fitted(self)
        rows = self._rows(validate_data(self, X, dtype=_FLOATS, reset=False))
        head = copy.deepcopy(self._head).double()  # in float32, a row's result would vary with the rows beside it
        logits = self._calibration(in_parts(lambda part: head(part.double())[0], rows))
        return (logits.softmax(1) if self.thresholds_ is None else logits.sigmoid()).numpy()

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the classes (N,), or for multi-label data 0 or 1 for each label (N, C)."""
        probabilities = self.predict_proba(X)
        if self.thresholds_ is None:
            return self.classes_[probabilities.argmax(1)]
        return (probabilities >= self.thresholds_).astype(self._label_type)

    def _learn_classes(self, labels: np.ndarray) -> Tensor:
        if labels.ndim == 2 and labels.shape[1] > 1:
            if not np.isin(labels, (-1, 0, 1)).all():
                raise LPLError("A 2-D y is multi-label, and must hold only 0 and 1, or -1 where a label is unknown.")
            if (labels == -1).any() and not (labels == 0).any():
                raise LPLError("In a 2-D y, -1 means unknown, so this one has no negatives. Write them as 0.")
            self.classes_ = np.arange(labels.shape[1])
            self._label_type = labels.dtype
            return torch.from_numpy(labels.astype(np.float32))
        labels = column_or_1d(labels, warn=True)
        check_classification_targets(labels)
        self.classes_, indices = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise LPLError(f"y has only one class, {self.classes_[0]}. A classifier needs at least two.")
        return torch.from_numpy(indices).long()

    def _rows(self, features: np.ndarray) -> Tensor:
        if self._scaler is None:
            return torch.from_numpy(np.array(features, dtype=np.float32, order="C"))
        return with_constant(torch.from_numpy(np.ascontiguousarray(self._scaler.transform(features), np.float32)))

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _group_ids(groups: Any, labels: np.ndarray) -> Tensor | None:
    """Number the groups. A row without one stands alone."""
    if groups is None:
        return None
    check_consistent_length(groups, labels)
    ids, names = pd.factorize(np.asarray(groups, dtype=object).ravel())
    return torch.from_numpy(np.where(ids < 0, len(names) + np.arange(len(ids)), ids))


class _ColumnWhitening(Whitening):
    def standardised(self, features: Tensor) -> Tensor:
        return F.normalize(features)


class _ColumnKernel(KernelFeatures):
    def standardised(self, features: Tensor) -> Tensor:
        return F.normalize(features)


def are_embeddings(features: np.ndarray) -> bool:
    """Whether there are many columns, of about one scale."""
    spreads = features.std(0)
    varying = spreads[spreads > 0]
    return len(varying) >= _NARROWEST_EMBEDDING and varying.mean() <= _MOST_UNEVEN * np.median(varying)


def column_scaler(features: np.ndarray) -> StandardScaler:
    """Standardise each column by the rows in which it varies, so that one that is nearly always 0 is not inflated."""
    scaler = StandardScaler().fit(features)
    varying_rows = (features != np.median(features, axis=0)).sum(0).clip(min=1)
    scaler.scale_ *= np.sqrt(len(features) / varying_rows)
    return scaler


def with_constant(standardised: Tensor) -> Tensor:
    """Add a column that is as long as a typical row."""
    return F.pad(standardised, (0, 1), value=standardised.shape[1] ** 0.5)


def map_for_columns(rows: Tensor, *, multilabel: bool) -> FeatureMap:
    """Return a map that takes the rows of :func:`with_constant` as they are."""
    width = rows.shape[1]
    anchors = feature_map_for(width, len(rows), multilabel=multilabel).out_features
    return _ColumnKernel(width, anchors) if multilabel else _ColumnWhitening(width)
