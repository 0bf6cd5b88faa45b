"""Two phase-type processes that face each other across a buffer (Gün and Makowski, 1987)."""
