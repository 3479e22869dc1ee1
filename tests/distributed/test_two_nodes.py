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
