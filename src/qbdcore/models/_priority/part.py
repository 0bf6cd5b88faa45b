"""One kind of spare part."""

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._value import Value


class Part(Value):
    """One kind of part, of which every machine has some.

    Parameters
    ----------
    failure_rate : float
        Of the whole fleet, however many machines are working. It may be 0.
    repair_rate : float
        Of the shop, while it works on such a part.
    installed, needed : int
        How many a machine has, and how many of them it needs to work.
    stock : int
        The spares on the shelf while none is in repair.

    Raises
    ------
    ModelError
        If a number is not valid, or more are needed than are installed.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.Part(failure_rate=0.1, repair_rate=1, installed=3, needed=2).stock
    0
    """

    _parameters = ("failure_rate", "repair_rate", "installed", "needed", "stock")
    failure_rate: float
    repair_rate: float
    installed: int
    needed: int
    stock: int

    def __init__(
        self,
        failure_rate: float,
        repair_rate: float,
        installed: int = 1,
        needed: int = 1,
        stock: int = 0,
    ) -> None:
        if (failures := checks.number("failure_rate", failure_rate)) < 0:
            raise ModelError(
                f"failure_rate is {checks.shown(failure_rate)}, but must be at least 0."
            )
        self._set(failure_rate=failures, repair_rate=checks.positive("repair_rate", repair_rate))
        self._set(installed=checks.size("installed", installed, least=1))
        self._set(needed=checks.size("needed", needed, least=1))
        self._set(stock=checks.size("stock", stock, least=0))
        if self.needed > self.installed:
            raise ModelError(
                f"needed is {self.needed}, above the {self.installed} installed, so no machine "
                "ever works. Raise installed."
            )
