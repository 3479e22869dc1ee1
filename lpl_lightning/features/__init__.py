"""A frozen network's features of each image, computed once and kept on disk."""
