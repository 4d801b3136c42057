"""One format of scan a file."""
