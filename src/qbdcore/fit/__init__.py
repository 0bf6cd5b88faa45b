"""Phase-type distributions that stand in for measured ones."""

from qbdcore.fit._moments import moments

__all__ = ["moments"]
