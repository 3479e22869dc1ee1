"""A synthetic multi-label data set made of real images."""

import numpy as np

from lpl_lightning.data.catalog import Catalog, Split
from lpl_lightning.data.labels import Labels
from lpl_lightning.data.sources import FashionExcerpt, Source
from lpl_lightning.errors import check_range

_COMPANION_CHANCE = 0.6


class FashionMosaics(Source):
    """2×2 mosaics of one to four garments from :class:`FashionExcerpt`, labelled with the classes they show.

    The images are real, but their combination is synthetic. In training, classes follow the excerpt's long tail, and
    each tends to appear with one frequent companion. Test mosaics use test images, and start from every class alike.

    Args:
        train_size: Number of training mosaics.
        test_size: Number of test mosaics.
        seed: Seed of the composition.
    """

    def __init__(self, *, train_size: int = 2000, test_size: int = 1500, seed: int = 0) -> None:
        check_range("train_size", train_size, 1)
        check_range("test_size", test_size, 1)
        self.sizes = {"train": train_size, "test": test_size}
        self.seed = seed

    def load(self) -> Catalog:
        excerpt = FashionExcerpt().load()
        counts = excerpt.splits["train"].labels.counts
        most_frequent = np.argsort(-counts, kind="stable")[:3]
        companions = most_frequent[(np.arange(len(counts)) + 1) % 3]
        splits = {}
        for number, (name, size) in enumerate(self.sizes.items()):
            random = np.random.RandomState([self.seed, number])
            splits[name] = _compose(excerpt.splits[name], size, companions, random)
        note = "These are synthetic mosaics of Fashion-MNIST images, not photographs of scenes."
        return Catalog("mosaics", "multi_label", excerpt.class_names, splits, notes=[note])


def _compose(tiles: Split, size: int, companions: np.ndarray, random: np.random.RandomState) -> Split:
    side = tiles.store.shape[1]
    shares = tiles.labels.counts / len(tiles)
    mosaics = np.zeros((size, 2, side, 2, side, 3), dtype=np.uint8)
    shown = np.zeros((size, len(shares)), dtype=bool)
    for mosaic, labels in zip(mosaics, shown, strict=True):
        classes = list(random.choice(len(shares), random.randint(1, 4), p=shares))
        if random.rand() < _COMPANION_CHANCE:
            classes.append(companions[classes[0]])
        for cell, label in zip(random.permutation(4), classes, strict=False):
            tile = random.choice(tiles.labels.members[label])
            mosaic[cell // 2, :, cell % 2] = tiles.store[tile]
        labels[classes] = True
    return Split.whole(mosaics.reshape(size, 2 * side, 2 * side, 3), Labels.multi_hot(shown))
