"""Two nodes, each with a disk of its own."""

import shutil

from tests.support import layouts, processes
from tests.support.commands import fit


def test_they_all_stop_with_the_cause_if_only_one_has_the_checkpoint(lpl, tmp_path):
    lpl(*fit(layouts.folders(tmp_path / "d")), "--trainer.max_epochs=1")
    shutil.copytree("run", "node0/run")
    (tmp_path / "node1").mkdir()
    args = [*fit(tmp_path / "d"), "--ckpt_path=last", "--trainer.num_nodes=2", "--trainer.strategy=ddp"]
    port = str(processes.free_port())
    nodes = [
        processes.start("-m", "lpl_lightning", *args, cwd=f"node{rank}", NODE_RANK=str(rank), MASTER_PORT=port)
        for rank in range(2)
    ]
    for node in nodes:
        printed = processes.finish(node, status=1)
        assert "process 1 has none" in printed and "Traceback" not in printed


def test_the_others_wait_for_the_first_beyond_the_usual_timeout():
    program = """
import datetime, sys, time
import torch.distributed as dist
from lpl_lightning.utilities.distributed import run_on_first

store = dist.FileStore("store", 2)
store.set(sys.argv[1], "imported")
store.wait(["0", "1"])
dist.init_process_group("gloo", store=store, rank=int(sys.argv[1]), world_size=2, timeout=datetime.timedelta(seconds=3))
print(run_on_first(lambda: time.sleep(4) or "searched"))
dist.barrier()
"""
    for process in [processes.start("-c", program, rank) for rank in "01"]:
        assert "searched" in processes.finish(process)
