"""Timing several things against each other in one run."""

import statistics
import time
from collections.abc import Callable, Mapping


def median_seconds(work: Mapping[str, Callable[[], object]], rounds: int, repeats: int = 1) -> dict[str, float]:
    """Take turns, so that a change in the machine's speed reaches all alike. The first round only warms up."""
    seconds: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(rounds + 1):
        for name, function in work.items():
            start = time.perf_counter()
            for _ in range(repeats):
                function()
            seconds[name].append((time.perf_counter() - start) / repeats)
    return {name: statistics.median(each[1:]) for name, each in seconds.items()}
