"""What is believed before the data are seen: the terms of a regulariser, and their weights."""
