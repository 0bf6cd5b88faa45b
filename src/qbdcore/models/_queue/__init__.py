"""One line in front of alike servers."""
