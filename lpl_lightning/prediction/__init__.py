"""A checkpoint and images in, rows out. ``lpl_lightning.load`` is the way in."""
