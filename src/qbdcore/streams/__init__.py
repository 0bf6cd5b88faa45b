"""Streams of events: Markovian arrival processes."""
