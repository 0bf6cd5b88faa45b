"""Queues whose customers have any patience, solved by the wait that they are offered."""
