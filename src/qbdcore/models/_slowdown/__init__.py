"""The queue whose delayed customers are served more slowly."""
