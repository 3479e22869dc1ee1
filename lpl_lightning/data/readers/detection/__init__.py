"""Choosing the reader, and its options, for the files at hand."""
