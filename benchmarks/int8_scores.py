"""What int8 costs in accuracy: the cosine to float features, and the change in the cross-validated score.

    python -m benchmarks.int8_scores plankton-lt

The images are a sample of the training split that keeps the rare classes, and the head is at the class means, as in the
choice of the backbone. The features go through the usual cache.
"""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F

from benchmarks.features import BACKBONES, embedder
from lpl_lightning.features.cache import feature_folder
from lpl_lightning.features.runtimes import describe_runtime
from lpl_lightning.functional.folds import copies_as_groups
from lpl_lightning.metrics import paired_difference
from lpl_lightning.networks import TransformersBackbone
from lpl_lightning.readers import read_data
from lpl_lightning.tuning.race import samples_of_rounds, untrained_scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("--backbone", default=BACKBONES[0])
    parser.add_argument("--all", action="store_true", help="take all training images")
    parser.add_argument("--against", default="float32", choices=["float32", "bfloat16"])
    options = parser.parse_args()
    catalog = read_data(options.root)
    split = catalog.splits["train"]
    multilabel = catalog.task == "multi_label"
    if not options.all:
        split = split.take(samples_of_rounds(split.labels.target(multilabel), seed=0)[-1].numpy())
    target = split.labels.target(multilabel)

    features = {}
    for precision, dtype in (("int8", None), (None, getattr(torch, options.against))):
        embed = embedder(TransformersBackbone(options.backbone, precision=precision), feature_folder(), dtype)
        own = embed(split, "sample")
        features[describe_runtime(embed.runtime, embed.dtype)] = own
    cosines = F.cosine_similarity(*features.values())
    print(f"{len(split):,} images. Cosine: mean {cosines.mean():.4f}, least {cosines.min():.4f}")

    groups = copies_as_groups(own) if split.groups is None else torch.from_numpy(split.groups)
    scores = []
    for way, own in features.items():
        scores.append(untrained_scores(own, target, groups, len(catalog.class_names), folds=5, seed=0))
        print(f"{way}: {100 * scores[-1].headline['map' if multilabel else 'balanced_top1'].value:.2f}")
    change = paired_difference(*scores)
    print(f"Change: {100 * change.value:+.2f} points, 95% interval {100 * change.low:+.2f} to {100 * change.high:+.2f}")


if __name__ == "__main__":
    main()
