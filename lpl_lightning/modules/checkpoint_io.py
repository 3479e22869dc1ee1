from lpl_lightning.checkpoints import HEADER, header_of, read_checkpoint  # noqa: F401
