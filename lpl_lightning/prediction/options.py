"""The flags of ``lpl predict`` and ``lpl test``, which ``load(...).predict`` takes as keywords."""

from dataclasses import dataclass

from lpl_lightning.utilities.messages import LPLError, check_range

PRIOR_HELP = "How often each class occurs in use: balanced, training, or a table of class and frequency."


@dataclass(frozen=True, kw_only=True)
class AnswerOptions:
    """Answers that are calibrated on held-out images.

    Args:
        min_accuracy: Answer only where this share of the answers is right, such as 0.95.
        coverage: List candidates that hold the true class in this share of cases, such as 0.9.
        by: Give one answer for each value of this column of the table, or for each folder with 'folder'.
        counts: A CSV to write, with the estimated number of each class and its 95% interval.
        counts_by: Count apart for each value of these columns of the table, such as site,month.
        taxonomy: A table of classes and their parents, or 'stored' for the ranks of the training data. An answer may
            then be a higher rank.
    """

    min_accuracy: float | None = None
    coverage: float | None = None
    by: str | None = None
    counts: str | None = None
    counts_by: str | None = None
    taxonomy: str | None = None

    def __post_init__(self) -> None:
        for name, share in (("min_accuracy", self.min_accuracy), ("coverage", self.coverage)):
            if share is not None and not 0 < share < 1:
                raise LPLError(f"--{name} must be a share above 0 and below 1, such as 0.9, not {share}.")
        if self.counts_by is not None and (self.counts is None or not isinstance(self.counts_by, str)):
            raise LPLError("--counts_by names columns to count by, as in --counts counts.csv --counts_by site,month.")
        if self.taxonomy is not None and self.min_accuracy is None:
            raise LPLError("--taxonomy gives a higher rank where the class is not sure. Add --min_accuracy 0.95.")

    @property
    def needs_held_out(self) -> bool:
        return any(option is not None for option in (self.min_accuracy, self.coverage, self.counts))


@dataclass(frozen=True, kw_only=True)
class PredictOptions(AnswerOptions):
    """Options of ``predict``.

    Args:
        top_k: Most classes per image; for single-label models 3.
        threshold: Least probability; for multi-label models their fitted thresholds, or 0.5.
        keep_columns: Copy the other columns of the table that lists the images.
        sort_into: Link or copy each image into a sub-folder of this folder, named after its answer or 'not sure'.
    """

    top_k: int | None = None
    threshold: float | None = None
    keep_columns: bool = False
    sort_into: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("top_k", self.top_k, 1)
        check_range("threshold", self.threshold, 0, 1)


@dataclass(frozen=True, kw_only=True)
class CheckOptions(AnswerOptions):
    """Options of ``test``, which checks those answers against the labels.

    Args:
        unseen_classes: Accept classes in --data.test_root that the model never saw, and show what it makes of them.
    """

    unseen_classes: bool = False
