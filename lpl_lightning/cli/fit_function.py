"""``lpl fit`` as a function."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from lpl_lightning.cli import lightning_cli
from lpl_lightning.cli.chatter import without_chatter
from lpl_lightning.cli.terminal import never_fail_on_encoding
from lpl_lightning.errors import LPLError
from lpl_lightning.prediction.trained_model import TrainedModel, load


def fit(
    data: str | os.PathLike[str] | pd.DataFrame,
    *,
    config: str | Sequence[str],
    folder: str | os.PathLike[str] | None = None,
    flags: Mapping[str, Any] | None = None,
) -> TrainedModel:
    """Do what ``lpl fit`` does, and return the trained model as :func:`load` would.

    Args:
        data: A folder, a label table, or a DataFrame with a column of paths and one of labels.
        config: A recipe such as ``"photos"``, or a list with further configs to lay over it.
        folder: Where the run is kept. None is ``runs/<config>``.
        flags: Other flags of the command, such as ``{"data.test_fraction": 0.2}``.
    """
    if not isinstance(data, str | os.PathLike | pd.DataFrame):
        raise LPLError(f"data must be a folder, a label table or a DataFrame, not a {type(data).__name__}.")
    frame = data if isinstance(data, pd.DataFrame) else None
    given = {"data.root": data if frame is None else None, "trainer.default_root_dir": folder}
    settings = {name: value for name, value in given.items() if value is not None} | dict(flags or {})
    args = [f"--config={name}" for name in ([config] if isinstance(config, str | os.PathLike) else config)]
    args += [f"--{name.removeprefix('--')}={_as_text(value)}" for name, value in settings.items()]
    never_fail_on_encoding()
    with without_chatter():
        return load(lightning_cli.run("fit", args, frame=frame))


def _as_text(value: Any) -> str:
    return os.fspath(value) if isinstance(value, str | os.PathLike) else json.dumps(value, default=os.fspath)
