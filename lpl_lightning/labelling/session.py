"""What there is to show of a folder: the images to label, to check or to compare, and how far the work has come."""

import os
import shlex
import threading
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from lpl_lightning.data.catalog import Labels, group_ids
from lpl_lightning.data.images import Intensity, fit_intensity, open_image
from lpl_lightning.estimators import ImageEmbedder
from lpl_lightning.functional.targets import UNKNOWN, Task
from lpl_lightning.labelling.folder import FolderFeatures, ImageFolder, TextTower
from lpl_lightning.labelling.reviewing import Review, Reviewer
from lpl_lightning.labelling.store import Change, LabelStore, Sheet
from lpl_lightning.readers.survey import split_of_folders
from lpl_lightning.readers.tables.grid import Names
from lpl_lightning.selection.choosing import choose
from lpl_lightning.selection.quick_head import QuickHead, compress
from lpl_lightning.selection.review import Doubt, Validation, validate
from lpl_lightning.utilities.messages import LPLError, check_range, inform, listing, warn

_LIKELY_CLASSES = 8
_HELD_OUT = ("val", "test")


@dataclass(frozen=True)
class Card:
    """One image as it is shown.

    Attributes:
        image: Its path from the folder.
        labels: Its labels in the table, or None.
        proposed: The model's proposal for an image without labels, or None.
        likely: The likeliest classes, for the user to choose from.
        reason: Why it is shown.
    """

    image: str
    labels: Names | None
    proposed: Names | None
    likely: Names
    reason: str


class Pool:
    """The images that have features.

    Attributes:
        images: Their names.
        rows: Their compressed features.
        classes: The names of their classes.
        target: Class indices (N,) or labels (N, C), with -1 for the images that have no label.
        labelled: The places of the others, in the table's order.
        members: For each image of a group that is labelled as a whole, all images of that group.
    """

    def __init__(self, images: list[str], rows: Tensor, sheet: Sheet, by: str | None) -> None:
        self.images = images
        self.rows = rows
        self.sheet = sheet
        self.index = {image: place for place, image in enumerate(images)}
        labels = {self.index[image]: names for image, names in sheet.labels.items() if image in self.index}
        self.classes = sorted({name for names in labels.values() for name in names})
        self.labelled = torch.tensor(list(labels), dtype=torch.long)
        self.target = self._target(labels)
        self.members = sheet.members(by)
        groups = sheet.groups if by is None else sheet.values_of(by)
        ids = group_ids([groups.get(image) or None for image in images])
        self.groups = None if ids is None else torch.from_numpy(ids)

    @cached_property
    def head(self) -> QuickHead:
        return QuickHead(self.rows[self.labelled], self.target[self.labelled], len(self.classes))

    def mask(self, images: Iterable[str]) -> Tensor:
        chosen = torch.zeros(len(self.images), dtype=torch.bool)
        chosen[[self.index[image] for image in images if image in self.index]] = True
        return chosen

    def names(self, classes: Sequence[int] | None) -> Names | None:
        return None if classes is None else tuple(self.classes[index] for index in classes)

    def _target(self, labels: dict[int, Names]) -> Tensor:
        number = {name: index for index, name in enumerate(self.classes)}
        known = Labels.named(list(labels.values()), number).target(self.sheet.task == "multi_label")
        dtype = torch.int8 if known.ndim == 2 else torch.long
        target = torch.full((len(self.images), *known.shape[1:]), UNKNOWN, dtype=dtype)
        target[self.labelled] = known.to(dtype)
        return target


class Session:
    """Answers from the table as it is on disk and from the features there are so far. Any thread may ask.

    With a ``Reviewer`` the proposals are its model's. With ``by``, a card stands for all images that share its value in
    that column.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        embedder: ImageEmbedder | Reviewer,
        labels: str | os.PathLike[str] | None = None,
        task: Task | None = None,
        by: str | None = None,
    ) -> None:
        self.by = by
        self.reviewer = embedder if isinstance(embedder, Reviewer) else None
        self.folder = ImageFolder(folder)
        self.store = LabelStore(self.folder, labels, task)
        self.features = FolderFeatures(self.folder, training_images(self.folder, self.store.read()), embedder)
        self._text_tower = None if isinstance(embedder, Reviewer) else TextTower(embedder.name)
        self._has_words = False
        self._lock = threading.Lock()
        self._pool = Pool([], torch.zeros(0, 0), self.store.read(), by)
        self._reviewed: tuple[int, Review] | None = None
        self._validated: tuple[Pool, Validation] | None = None

    def embed(self) -> None:
        """Compute the features of all images."""
        warn_of_surprises(self.folder, self.store.read(), expects_labels=self.reviewer is None and self.by is None)
        self.features.load()
        self._has_words = self._text_tower is not None and self._text_tower.exists()
        self.features.fill(self.store.read().labels)
        if self.features.unreadable:
            warn(self._unreadable())

    def to_label(self, count: int) -> list[Card]:
        pool = self._current_pool()
        skipped = set(self.store.skipped())
        cards = []
        if (review := self._review(pool)) is not None:
            is_open = ~pool.mask([*pool.sheet.labels, *skipped])
            order = review.urgency.argsort(descending=True, stable=True)
            images = self._one_of_each_group(pool.images[place] for place in order[is_open[order]].tolist())[:count]
            cards = self._cards(pool, images, [review.reason(pool.index[image]) for image in images])
        elif pool.images:
            chosen = choose(pool.rows, pool.target, count, groups=pool.groups, skipped=pool.mask(skipped))
            cards = self._cards(pool, [pool.images[each.row] for each in chosen], [each.reason for each in chosen])
        if len(cards) < count and len(pool.images) < len(self.features.names):
            taken = {*pool.images, *pool.sheet.labels, *skipped, *self.features.unreadable}
            waiting = [image for image in self.features.order(()) if image not in taken]
            waiting = self._one_of_each_group([*(card.image for card in cards), *waiting])[len(cards) : count]
            cards += self._cards(pool, waiting, ["Chosen at random"] * len(waiting))
        return cards

    def save(
        self, changes: Sequence[Change], skip: Sequence[str], *, proposed: bool
    ) -> tuple[list[Change], list[Change]]:
        """Apply the changes and skips to whole groups. Return what ``LabelStore.apply`` does.

        Proposals may have been on show for long. They follow what has been skipped and renamed since.
        """
        labels, members = self.store.read().labels, self._current_pool().members
        skipped = set(self.store.skipped() if proposed else ())
        new_names = self.store.current_names() if proposed else {}
        whole: dict[str, Change] = {}
        for image, before, after in (change for change in changes if change.image not in skipped):
            after = after and tuple(new_names.get(name, name) for name in after)
            others = members.get(image, []) if labels.get(image) == before else []
            whole |= {
                each: Change(each, labels.get(each), after) for each in others if not (proposed and each in labels)
            }
            whole[image] = Change(image, before, after)
        made, conflicts = self.store.apply(
            list(whole.values()), [each for image in skip for each in members.get(image, [image])]
        )
        return made, conflicts + [Change(image, None, None) for image, _, _ in changes if image in skipped]

    def next_command(self) -> str:
        """Return the command that trains on these labels, and on those of the model that is reviewed."""
        table = str(self.store.path)
        recipe = "photos_multilabel" if self.store.read().task == "multi_label" else "photos"
        words = ["--config", recipe, "--data.root", table]
        return shlex.join(["lpl", "fit", *((self.reviewer and self.reviewer.flags_to_retrain(table)) or words)])

    def to_check(self, count: int) -> list[Card]:
        pool, doubts = self._doubts()
        reasons = [_reason_for(doubt, pool.classes) for doubt in doubts[:count]]
        return self._cards(pool, [pool.images[doubt.row] for doubt in doubts[:count]], reasons)

    def like_image(self, image: str, count: int) -> list[Card]:
        pool = self._current_pool()
        if image not in pool.index:
            raise LPLError(f"{image} has not been embedded yet.")
        similarity = pool.rows @ pool.rows[pool.index[image]]
        nearest = [other for other in self._best_unlabelled(pool, similarity, count) if other != image][: count - 1]
        reasons = [f"Similarity {similarity[pool.index[other]]:.2f}" for other in nearest]
        return self._cards(pool, [image, *nearest], ["The example", *reasons])

    def like_words(self, words: str, count: int) -> list[Card]:
        pool = self._current_pool()
        if not self._has_words or self._text_tower is None:
            raise LPLError("To search by words, start with --model.network.name google/siglip-base-patch16-224.")
        if not pool.images:
            return []
        fit = F.cosine_similarity(self.features.first(len(pool.images)), self._text_tower(words)[None])
        best = self._best_unlabelled(pool, fit, count)
        return self._cards(pool, best, [f"Match {rank + 1}" for rank in range(len(best))])

    def of_class(self, name: str, start: int, count: int) -> list[Card]:
        pool = self._current_pool()
        images = [image for image, names in self._training_labels(pool.sheet).items() if name in names]
        return self._cards(pool, self._one_of_each_group(images[::-1])[start : start + count])

    def skipped(self, start: int, count: int) -> list[Card]:
        pool = self._current_pool()
        images = [image for image in reversed(self.store.skipped()) if image not in pool.sheet.labels]
        return [
            replace(card, proposed=None)
            for card in self._cards(pool, self._one_of_each_group(images)[start : start + count])
        ]

    def state(self) -> dict[str, Any]:
        sheet = self.store.read()
        labels = self._training_labels(sheet)
        counts = Counter(name for names in labels.values() for name in names)
        examples = {name: image for image, names in reversed(labels.items()) for name in names}
        tried = len(self.features.images) + len(self.features.unreadable)
        return {
            "folder": self.folder.root.name,
            "table": self.store.path.name,
            "multiLabel": sheet.task == "multi_label",
            "images": len(self.features.names),
            "embedded": tried,
            "embedding": tried < len(self.features.names),
            "hasWords": self._has_words,
            "labelled": len(labels),
            "skipped": sum(image not in labels for image in self.store.skipped()),
            "overwritten": len(self.store.overwritten()),
            "classes": [
                {"name": name, "count": size, "example": examples[name]} for name, size in counts.most_common()
            ],
            "modelClasses": [] if self.reviewer is None else self._renamed(self.reviewer.model.class_names),
            "by": self.by,
            "canUndo": self.store.can_undo(),
            "nextCommand": self.next_command(),
            "problem": self._unreadable(),
        }

    def score(self) -> dict[str, Any]:
        _, validation = self._validation()
        doubtful = len(self._doubts()[1])
        return {"curve": validation.curve, "scoredClasses": validation.num_classes, "doubtful": doubtful}

    def thumbnail(self, image: str, side: int) -> Image.Image:
        picture = open_image(self.folder.path(image), at_least=side, intensity=self._intensity)
        picture.thumbnail((side, side))
        return picture

    @cached_property
    def _intensity(self) -> Intensity | None:
        return fit_intensity([self.folder.path(name) for name in self.features.names]).intensity

    def _training_labels(self, sheet: Sheet) -> dict[str, Names]:
        training = set(self.features.names)
        return {image: names for image, names in sheet.labels.items() if image in training}

    def _current_pool(self) -> Pool:
        with self._lock:
            sheet = self.store.read()
            images = list(self.features.images)
            if len(images) > len(self._pool.images):
                self._pool = Pool(images, compress(self.features.first(len(images))), sheet, self.by)
            elif sheet is not self._pool.sheet:
                self._pool = Pool(images, self._pool.rows, sheet, self.by)
            return self._pool

    def _validation(self) -> tuple[Pool, Validation]:
        pool = self._current_pool()
        validated = self._validated
        if validated is None or validated[0] is not pool:
            order = [pool.index[image] for image in self.store.in_order_of_labelling() if image in pool.index]
            labelled = torch.tensor(order, dtype=torch.long)
            validation = validate(pool.rows, pool.target, labelled[torch.isin(labelled, pool.labelled)], pool.groups)
            validated = self._validated = (pool, validation)
        return validated

    def _review(self, pool: Pool) -> Review | None:
        if self.reviewer is None or not pool.images:
            return None
        reviewed = self._reviewed
        if reviewed is None or reviewed[0] != len(pool.images):
            review = self.reviewer.review(list(map(self.folder.path, pool.images)), pool.groups if self.by else None)
            reviewed = self._reviewed = (len(pool.images), review)
        return reviewed[1]

    def _renamed(self, names: Iterable[str]) -> Names:
        new_names = self.store.current_names()
        return tuple(dict.fromkeys(new_names.get(name, name) for name in names))

    def _one_of_each_group(self, images: Iterable[str]) -> list[str]:
        members = self._pool.members
        firsts: dict[str, str] = {}
        for image in images:
            firsts.setdefault(members.get(image, [image])[0], image)
        return list(firsts.values())

    def _doubts(self) -> tuple[Pool, list[Doubt]]:
        pool, validation = self._validation()
        confirmed = set(self.store.skipped())
        return pool, [doubt for doubt in validation.doubts if pool.images[doubt.row] not in confirmed]

    def _best_unlabelled(self, pool: Pool, scores: Tensor, count: int) -> list[str]:
        is_open = ~pool.mask([*pool.sheet.labels, *self.store.skipped()])
        best = scores.masked_fill(~is_open, -torch.inf).topk(min(count, int(is_open.sum()))).indices
        return [pool.images[place] for place in best.tolist()]

    def _cards(self, pool: Pool, images: Sequence[str], reasons: Sequence[str] | None = None) -> list[Card]:
        shown = set(self._one_of_each_group(images))
        cards = []
        for image, reason in zip(images, reasons or map(os.path.basename, images), strict=True):
            labels = pool.sheet.labels.get(image)
            proposed, likely = self._proposal(pool, image) if image in pool.index else (None, ())
            size = len(pool.members.get(image, ()))
            caption = f"{reason} ({size} images)" if size > 1 else reason
            cards.append(Card(image, labels, proposed if labels is None else None, likely[:_LIKELY_CLASSES], caption))
        return [card for card in cards if card.image in shown]

    def _proposal(self, pool: Pool, image: str) -> tuple[Names | None, Names]:
        """Return the proposal for the image or its group, and all classes, the likeliest first."""
        place = pool.index[image]
        if (review := self._review(pool)) is not None:
            return self._renamed(review.answer(place)), self._renamed(review.likeliest(place))
        if not pool.classes:
            return None, ()
        places = [pool.index[each] for each in pool.members.get(image, [image]) if each in pool.index]
        logits = pool.head(pool.rows[places]).mean(0)
        return pool.names(pool.head.proposal(logits)), pool.names(logits.argsort(descending=True).tolist()) or ()

    def _unreadable(self) -> str:
        reasons = [f"{image} ({reason})" for image, reason in list(self.features.unreadable.items())]
        return f"Left out {len(reasons)} file(s) that cannot be read: {listing(reasons, 3)}." if reasons else ""


def _reason_for(doubt: Doubt, classes: list[str]) -> str:
    if doubt.suggested is None:
        return f"May not show {classes[doubt.given or 0]}"
    return f"{'May also show' if doubt.given is None else 'Looks like'} {classes[doubt.suggested]}"


def training_images(folder: ImageFolder, sheet: Sheet) -> list[str]:
    """Leave out the images that the table, or a folder beside one for training, keeps for validation or testing."""
    by_folder = {name: split_of_folders(name.split("/")[:-1]) for name in folder.names}
    if "train" not in by_folder.values():
        by_folder = {}
    by_table = sheet.splits()
    names = [name for name in folder.names if (by_table.get(name) or by_folder.get(name)) not in _HELD_OUT]
    if not names:
        raise LPLError(f"{sheet.path} keeps all images for validation or testing. Give those to label the split train.")
    if len(names) < len(folder.names):
        inform(f"Left out the {len(folder.names) - len(names):,} validation and test images.")
    return names


def warn_of_surprises(folder: ImageFolder, sheet: Sheet, *, expects_labels: bool) -> None:
    missing = [image for image in sheet.labels if image not in folder.index]
    if missing:
        warn(f"{sheet.path} labels {len(missing)} image(s) that are not in the folder: {listing(missing, 3)}.")
    if expects_labels and sheet.label_column is None and len(sheet.header) > 1:
        warn(
            f"{sheet.path} has no column of class names, so no image counts as labelled. "
            f"If one of {listing(map(repr, sheet.header))} holds them, name it label."
        )
    empty = sum(not names for names in sheet.labels.values())
    if 2 * empty > len(sheet.labels):
        warn(f"In {sheet.path}, {empty} empty cells say that no label applies. Write ? for images not yet labelled.")
    if not sheet.path.exists() and len({name.rpartition("/")[0] for name in folder.names}) > 1:
        inform(f"Starting without labels: they come from {sheet.path} alone, and not from the names of folders.")


def suggest(
    folder: str | os.PathLike[str],
    *,
    count: int = 50,
    labels: str | os.PathLike[str] | None = None,
    task: Task | None = None,
    embedder: ImageEmbedder | None = None,
) -> pd.DataFrame:
    """Return the images of a folder to label next, in the columns ``image``, ``proposed`` and ``reason``.

    Args:
        folder: The images, at any depth.
        count: How many to choose.
        labels: The table of the labels so far, by default ``labels.csv`` in the folder if there is one.
        task: Give ``multi_label`` if images can have several labels, and none has yet.
        embedder: Gives the features. The default shares its cache with ``lpl fit --config photos``.
    """
    check_range("count", count, 1)
    check_table_exists(labels)
    return suggestions(Session(folder, embedder or ImageEmbedder(), labels, task), count)


def check_table_exists(labels: str | os.PathLike[str] | None) -> None:
    if labels is not None and not Path(labels).expanduser().is_file():
        raise LPLError(f"There is no table {labels}. Correct the path, or give none to start without labels.")


def suggestions(session: Session, count: int) -> pd.DataFrame:
    session.embed()
    rows = [(card.image, ";".join(card.proposed or ()), card.reason) for card in session.to_label(count)]
    return pd.DataFrame(rows, columns=["image", "proposed", "reason"])
