"""Queues whose servers move independently, and their separation of variables."""
