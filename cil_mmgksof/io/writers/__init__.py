"""One format of result a file."""
