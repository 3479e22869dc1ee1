"""Features and labels in, the images to label or to check out."""
