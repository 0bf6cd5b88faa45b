"""Markov chains with structure."""
