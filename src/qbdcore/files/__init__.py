"""Model files and traces."""
