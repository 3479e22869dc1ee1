"""The file formats of label tables, and what their columns and cells mean. ``LabelTable`` puts them together."""
