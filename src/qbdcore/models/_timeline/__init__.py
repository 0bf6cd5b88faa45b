"""Models whose parameters change from one interval to the next."""
