"""Two queues behind a routing rule: the compensation approach (Selen, 6 and 7)."""
