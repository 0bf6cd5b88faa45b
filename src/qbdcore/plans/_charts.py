"""Charts by interval, in SVG. Widths are percentages, so text keeps its size on any screen."""

import math
from collections.abc import Callable, Sequence
from html import escape
from typing import NamedTuple

_TOP, _PLOT, _BOTTOM = 10, 170, 26  # pixels
_LEFT = 12  # percent, for the scale
_MOST_LABELS = 5


class Series(NamedTuple):
    name: str
    style: str  # a class of the page: "area", "line", "dashed" or "dots"
    values: Sequence[float]


def chart(
    title: str,
    labels: Sequence[str],
    series: Sequence[Series],
    write: Callable[[float], str],
    is_share: bool = False,
) -> str:
    series = [each for each in series if any(map(math.isfinite, each.values))]
    ticks = _ticks([x for each in series for x in each.values if math.isfinite(x)], is_share)
    width = (100 - _LEFT) / len(labels)

    def y(value: float) -> float:
        return round(_TOP + _PLOT * (ticks[-1] - value) / (ticks[-1] - ticks[0]), 1)

    marks = [
        f'<line class="grid" x1="{_LEFT}%" x2="100%" y1="{y(x)}" y2="{y(x)}"/>'
        f'<text x="{_LEFT - 1}%" y="{y(x) + 4}" text-anchor="end">{escape(write(x))}</text>'
        for x in ticks
    ]
    for each in series:
        known = [(i, y(x)) for i, x in enumerate(each.values) if math.isfinite(x)]
        if each.style == "dots":
            marks += [
                f'<circle class="dots" cx="{_LEFT + (i + 0.5) * width:.2f}%" cy="{height}" '
                f'r="{3.5 if len(labels) < 50 else 1.5}"/>'
                for i, height in known
            ]
        else:
            marks.append(_steps(known, len(labels), each.style))
    # A step that divides the day gives round times.
    steps = (1, 2, 3, 4, 6, 8, 12, 24, 48, 96, 192, len(labels))
    step = next(x for x in steps if len(labels) <= x * _MOST_LABELS)
    marks += [
        f'<text x="{_LEFT + i * width:.2f}%" y="{_TOP + _PLOT + 18}">{escape(labels[i])}</text>'
        for i in range(0, len(labels), step)
        if i * width < 76
    ]
    legend = "".join(f'<span><i class="{x.style}"></i>{escape(x.name)}</span>' for x in series)
    return (
        f'<figure><svg role="img" aria-label="{escape(title)}" width="100%" '
        f'height="{_TOP + _PLOT + _BOTTOM}">{"".join(marks)}</svg>'
        f"<figcaption>{legend}</figcaption></figure>"
    )


def _steps(heights: list[tuple[int, float]], count: int, style: str) -> str:
    """Drawn in units of one interval, and stretched to the width."""
    path, last, floor = "", -2, _TOP + _PLOT
    for i, height in heights:
        path += f"{'L' if i == last + 1 else 'M'}{i} {height}h1"
        last = i
    if style == "area":
        path += f"V{floor}H0Z"
    return (
        f'<svg x="{_LEFT}%" width="{100 - _LEFT}%" height="{floor + 2}" '
        f'viewBox="0 0 {count} {floor + 2}" preserveAspectRatio="none">'
        f'<path class="{style}" d="{path}"/></svg>'
    )


def _ticks(values: list[float], is_share: bool) -> list[float]:
    """Round numbers that span the values: from 0, unless they are shares near 1."""
    high = max(values) or 1
    low = min(*values, high - 0.04) if is_share and high > 0.5 else 0
    decade = 10 ** math.floor(math.log10((high - low) / 5))
    step = next(x * decade for x in (1, 2, 5, 10) if (high - low) / (x * decade) <= 5)
    return [k * step for k in range(math.floor(low / step), math.ceil(high / step - 1e-9) + 1)]
