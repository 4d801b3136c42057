"""Logs and lists in text files: one parser, and the quantities that are read with it."""
