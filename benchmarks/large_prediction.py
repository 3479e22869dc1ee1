"""Memory of ``lpl predict`` for a tenth of a million rows and for all of them, and going on after a kill.

    python -m benchmarks.large_prediction [--rows 1000000]

The network is tiny, and the list names the same hundred small images again and again.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

LPL = [sys.executable, "-m", "lpl_lightning"]
QUIET = ["--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu"]


def train() -> None:
    random = np.random.RandomState(0)
    for number in range(100):
        Path("d", str(number % 4)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(random.randint(256, size=(8, 8, 3), dtype=np.uint8)).save(f"d/{number % 4}/{number}.bmp")
    tiny = ["--model.network.widths=[8]", "--data.transform.size=8", "--trainer.max_epochs=1", "--data.batch_size=50"]
    subprocess.run(
        [*LPL, "fit", "--config=quickstart", "--data.root=d", *tiny, *QUIET], check=True, capture_output=True
    )


def start(rows: int) -> subprocess.Popen[bytes]:
    listed = Path(f"{rows}.txt")
    if not listed.exists():
        listed.write_text("".join(f"d/{row % 4}/{row % 100}.bmp\n" for row in range(rows)))
    flags = ["--ckpt_path=runs/quickstart/checkpoints/last.ckpt", f"--data.root={listed}", f"--output={rows}.csv"]
    return subprocess.Popen([*LPL, "predict", *flags, "--data.bad_files=unchecked", "--data.batch_size=500", *QUIET])


def peak_megabytes(process: subprocess.Popen[bytes]) -> float:
    return os.wait4(process.pid, 0)[2].ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        train()
        small = peak_megabytes(start(rows // 10))
        tenth = Path(f"{rows // 10}.csv").read_bytes()

        killed = start(rows)
        while sum(file.stat().st_size for file in Path().glob("*.partial")) < 3 * len(tenth):
            assert killed.poll() is None, "The job ended before it could be killed."
            time.sleep(0.1)
        killed.send_signal(signal.SIGKILL)
        large = max(peak_megabytes(killed), peak_megabytes(start(rows)))
        header, _, body = tenth.partition(b"\n")
        is_whole = Path(f"{rows}.csv").read_bytes() == header + b"\n" + 10 * body
    print(f"Peak memory: {small:,.0f} MB for a tenth of the rows, and {large:,.0f} MB for all: {large / small:.2f}×")
    print(f"After a kill, the file is {'the same as' if is_whole else 'NOT that of'} an uninterrupted run's.")


if __name__ == "__main__":
    main()
