"""Moved to ``lpl_lightning.data.class_names``."""

from lpl_lightning.data.class_names import plain_name, respelled, same_names  # noqa: F401
