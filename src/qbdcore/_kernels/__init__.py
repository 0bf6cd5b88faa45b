"""Compiled algorithms. They trust their arguments: `_numerics` checks and chooses."""
