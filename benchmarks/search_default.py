"""Score candidates for the long-tail default: the small recipe as a plain PyTorch loop, on the choosing half only.

    python benchmarks/search_default.py cifar100-lt-halves scores.jsonl '{"strength": 1, "head_scale": 0.2}' ...

A candidate holds LA's `strength`, a `seed`, and LPL's arguments; without any of the last it is LA alone. Two more keys
schedule the bounds: `start` (the share of training before they apply) and `ramp` ("up" or "down", linear).
`padding` "constant" pads crops with zeros, not by reflection. Candidates that the scores file already has are skipped.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from lpl_lightning.networks.small import SmallConvNet
from lpl_lightning.perturbations import LPL, Compose, LogitAdjustment
from lpl_lightning.utilities.compat import cpu_has_bf16

EPOCHS, BATCH = 30, 128
MEAN, STD = torch.tensor([[0.4914, 0.4822, 0.4465], [0.2023, 0.1994, 0.2010]]) * 255


class ScheduledLPL(LPL):
    def __init__(self, start: float = 0.0, ramp: str = "", **arguments: Any) -> None:
        super().__init__(**arguments)
        self.start, self.ramp = start, ramp

    def bounds(self, like: Tensor) -> Tensor:
        factor = {"": 1.0, "up": self.progress, "down": 1 - self.progress}[self.ramp]
        return super().bounds(like) * factor * (self.progress >= self.start)


def load(split: Path) -> tuple[Tensor, Tensor]:
    files = [(file, label) for label, folder in enumerate(sorted(split.iterdir())) for file in sorted(folder.iterdir())]
    images = np.stack([np.asarray(Image.open(file).convert("RGB")) for file, _ in files])
    return torch.from_numpy(images), torch.tensor([label for _, label in files])


def score(candidate: dict[str, Any], train: tuple[Tensor, Tensor], val: tuple[Tensor, Tensor]) -> dict[str, float]:
    arguments = dict(candidate)
    torch.manual_seed(arguments.pop("seed", 0))
    padding = arguments.pop("padding", "reflect")
    members = [LogitAdjustment(strength=arguments.pop("strength", 1.0))]
    counts = train[1].bincount()
    perturbation = Compose([*members, ScheduledLPL(**arguments)] if arguments else members, class_counts=counts)
    backbone, head = SmallConvNet(), nn.Linear(128, len(counts))

    def logits(images: Tensor) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16, enabled=cpu_has_bf16()):
            features = backbone(((images - MEAN) / STD).permute(0, 3, 1, 2))
        return head(features.float())

    steps = len(train[1]) // BATCH
    parameters = [*backbone.parameters(), *head.parameters()]
    optimizer = torch.optim.SGD(parameters, lr=0.2, momentum=0.9, weight_decay=5e-4, nesterov=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.2, EPOCHS * steps, pct_start=0.1, cycle_momentum=False)
    padded = F.pad(train[0].permute(0, 3, 1, 2), (4, 4, 4, 4), padding).permute(0, 2, 3, 1).contiguous()
    windows = padded.unfold(1, 32, 1).unfold(2, 32, 1).permute(0, 1, 2, 4, 5, 3)
    for epoch in range(EPOCHS):
        perturbation.set_progress(epoch / EPOCHS)
        for rows in torch.randperm(len(windows)).split(BATCH)[:steps]:
            images, target = windows[rows, torch.randint(9, (BATCH,)), torch.randint(9, (BATCH,))], train[1][rows]
            images = torch.where(torch.rand(BATCH, 1, 1, 1) < 0.5, images.flip(2), images)
            optimizer.zero_grad()
            F.cross_entropy(perturbation(logits(images), target), target).backward()
            optimizer.step()
            schedule.step()
    backbone.eval()
    with torch.no_grad():
        right = torch.cat([logits(images).argmax(1) for images in val[0].split(BATCH)]) == val[1]
    shots = counts[val[1]]
    groups = {"top1": shots > 0, "many": shots > 100, "medium": (shots >= 20) & (shots <= 100), "few": shots < 20}
    return {name: round(right[mask].float().mean().item(), 4) for name, mask in groups.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("scores", type=Path)
    parser.add_argument("candidates", type=json.loads, nargs="+")
    args = parser.parse_args()
    train, val = load(args.root / "train"), load(args.root / "val")
    args.scores.touch()
    for candidate in args.candidates:
        if all(json.loads(line)["candidate"] != candidate for line in args.scores.read_text().splitlines()):
            line = json.dumps({"candidate": candidate, **score(candidate, train, val)})
            with args.scores.open("a") as scores:
                print(line, file=scores)


if __name__ == "__main__":
    main()
