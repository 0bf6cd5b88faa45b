"""Questions that take many solves: the best value of a parameter, and a grid of them."""
