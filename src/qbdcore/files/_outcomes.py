"""Who gave up waiting, by the words of an outcome column."""

import re
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from qbdcore._errors import ModelError
from qbdcore._numerics import units
from qbdcore.files._column import POINT, Column, Mask, distinct, mapped, mask_of
from qbdcore.files._reading import listed

_GAVE_UP = re.compile(
    r"\b(aband|aban\b|abn\b|hang|hung|lost|left\b|lwbs|reneg|gave up|missed|unanswered|unserved)"
    r"|\b(no|not) (answer|serv|handl|seen|connect)"
)
_SERVED = re.compile(r"\b(answer|served|handled|complete|connect|agent$|ok$|success|seen|resolved)")
_FLAGS = dict.fromkeys(("1", "true", "yes", "y", "t"), True)
_FLAGS |= dict.fromkeys(("0", "false", "no", "n", "f"), False)


def _verdict(text: str) -> bool | None:
    words = " ".join(units.words_of(text))
    gave_up = _GAVE_UP.search(words)
    served = _SERVED.search(_GAVE_UP.sub("", words))
    # Neither, or both as in "agent hung up" and "not abandoned": the words do not settle it.
    if bool(gave_up) == bool(served) or re.search(r"\b(agent .|not aband|voice|message)", words):
        return None
    return bool(gave_up)


def _gave_up(name: str, cell: str) -> bool | None:
    """A column of yes and no has its meaning in its name."""
    flag, meaning = _FLAGS.get(cell.casefold()), _verdict(name)
    return _verdict(cell) if flag is None or meaning is None else flag == meaning


def are_outcomes(name: str, cells: Sequence[str]) -> bool:
    verdicts = [_gave_up(name, cell) for cell in cells]
    return 2 * verdicts.count(None) < len(verdicts) and not re.search("agent", name, re.I)


def comparable(value: object) -> str | float:
    """So that 200 equals "200.0", and "Billing" equals "billing"."""
    text = str(value).strip().casefold()
    is_number = re.fullmatch(rf"-?\d{{1,15}}([.{POINT}]\d+)?", text, re.ASCII)
    return float(text.replace(POINT, ".")) if is_number else text


def is_among(column: Column, values: Any) -> Mask:
    wanted = set(map(comparable, listed(values)))
    cells = column.cells.fill_null("")
    found = mask_of(mapped(cells, lambda cell: comparable(cell) in wanted, pa.bool_()))
    if len(found) and not found.any():
        known = ", ".join(repr(cell[:40]) for cell in distinct(cells)[0][:12])
        raise ModelError(
            f"no row of {column.table.source} has {values!r} as its {column.name}. "
            f"Its values include: {known}."
        )
    return found


def abandoned(column: Column, values: Any, is_needed: bool) -> Mask | None:
    """None if the outcomes are of some other sort, and nothing depends on them."""
    if values is not None:
        return is_among(column, values)
    verdicts = mapped(column.cells, lambda cell: _gave_up(column.name, cell), pa.bool_())
    is_known = mask_of(verdicts.is_valid()) | column.missing()
    if not (is_known.all() or is_needed or mask_of(verdicts).any()):
        return None
    column.require(
        is_known, "which could mean served or not. Set abandoned to the values that mean giving up."
    )
    return mask_of(verdicts)
