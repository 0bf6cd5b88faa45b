"""Phase-type distributions that stand in for measured ones."""

from qbdcore.fit._moments import moments
from qbdcore.fit._stand_ins import stand_in

__all__ = ["moments", "stand_in"]
