"""Markov-modulated fluids: their levels, and the times of their excursions."""
