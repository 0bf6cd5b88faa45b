"""Queues of several classes, each with a service of its own."""
