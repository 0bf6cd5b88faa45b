"""The queue whose delayed customers are served more slowly (Selen, chapter 2)."""
