"""Choosing settings from tensors alone: folds, the method and the head. No Lightning."""
