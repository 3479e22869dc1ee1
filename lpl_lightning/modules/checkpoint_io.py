from lpl_lightning.checkpoints import HEADER, header_of, read_checkpoint  # noqa: F401
from lpl_lightning.checkpoints.header import FORMAT_VERSION  # noqa: F401
from lpl_lightning.checkpoints.writing import AtomicCheckpointIO  # noqa: F401
