"""Time and memory to index a label table with 8,142 classes, at 440,000 rows and at ten times that.

    python benchmarks/indexing.py

Each size is read in a process of its own. The image files do not exist, and are not checked.
"""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

from lpl_lightning.readers import read_data

CLASSES = 8142


def index(table: Path) -> tuple[float, float, float]:
    """Return the seconds, and the peak gigabytes before and after."""
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    assert len(read_data(table).class_names) == CLASSES
    return time.perf_counter() - start, before / 2**20, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main() -> None:
    results = []
    for rows in (440_000, 4_400_000):
        with tempfile.TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(1) as pool:
            table = Path(folder, "labels.csv")
            with table.open("w") as file:
                file.write("image,label\n")
                file.writelines(f"train/{n % CLASSES}/{n:032x}.jpg,species {n % CLASSES}\n" for n in range(rows))
            seconds, before, after = pool.apply(index, (table,))
        results.append((seconds, after - before))
        print(f"{rows:,} rows: {seconds:.1f} s, {after - before:.2f} GB over the {before:.2f} GB of the imports")
    time_ratio, memory_ratio = (large / small for small, large in zip(*results, strict=True))
    print(f"Ten times the rows: {time_ratio:.1f}× the time, {memory_ratio:.1f}× the memory")


if __name__ == "__main__":
    main()
