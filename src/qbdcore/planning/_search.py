"""Where a target begins to be met: strides until the verdict changes, and then bisection.

Values may be invalid, unstable or beyond the solver. Each of those is a wall, which a walk closes
in on and does not cross. A verdict may change more than once, as a service level does with the
capacity, so every peak that the trials show in a target's margin is climbed too.
"""

import math
import numbers
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, pairwise
from typing import Any, NamedTuple

from qbdcore._errors import ModelError, QbdError, UnstableError
from qbdcore._numerics import checks
from qbdcore._solution import formatted
from qbdcore.models._template import Template
from qbdcore.planning._measures import Target, UnknownMeasure

# Without bounds, a walk ends this many times from where it began,
_REACH = 1e15
# or for whole numbers, at the larger of these,
_WHOLE_REACH, _WHOLE_CEILING = 100, 100_000
# or where the next solve would take more seconds than this and ten times the first.
_PATIENCE = 10
# Before a search gives up, it tries this many more values in the widest gaps between its trials.
_LAST_TRIALS = 64
# Beyond an answer, values this far apart show whether a margin rises again.
_SURVEY_RATIO = 1.5
_STARTS = (1, 0.5, *(2**k for k in range(1, 31)), *(2.0**-k for k in range(2, 31)))


class EndlessSearch(ModelError):
    """There is no end to the values that meet the target."""


class Trial(NamedTuple):
    value: Any
    met: frozenset[int] = frozenset()  # the numbers of the targets
    model: Any = None
    solution: Any = None
    error: QbdError | None = None
    seconds: float = 0
    margins: tuple[float, ...] = ()  # of the targets that were given as text

    @property
    def load(self) -> float:
        """0 unless it is unstable."""
        if not isinstance(self.error, UnstableError):
            return 0
        return self.error.load if self.error.load > 0 else math.inf

    @property
    def failed(self) -> bool:
        """Whether its verdict is unknown."""
        return self.error is not None and not self.load


def _is_peak(trial: Trial, sides: list[Trial]) -> bool:
    """Whether it misses a target by no more than either neighbour, and by less than one."""
    return any(
        margin <= 0
        and all(x.margins[n] <= margin * (1 - 1e-12) for x in sides)
        and any(x.margins[n] < margin * (1 + 1e-9) for x in sides)
        for n, margin in enumerate(trial.margins)
    )


class Search:
    def __init__(
        self,
        template: Template,
        targets: Sequence[Callable[[Any], object]],
        bounds: tuple[float | None, float | None],
        rtol: float,
        method: str,
    ) -> None:
        ((self._name, current),) = template.current.items()
        self._template, self._targets, self._rtol, self._method = template, targets, rtol, method
        low, high = bounds
        self._low, self._high = low or 0, math.inf if high is None else high
        if not 0 <= self._low <= self._high:
            raise ModelError(f"between is {bounds}, but must rise from 0 or more.")
        self._start = self._valid_start(current)
        self._is_whole = self._start % 1 == 0 and not self._takes_fractions()
        if self._is_whole:
            self._start, self._low = int(self._start), math.ceil(self._low)
            self._high = self._high if high is None else math.floor(high)
        self._tiny = (self._start or min(self._high, 1)) / _REACH
        self._trials: dict[Any, Trial] = {}
        self._all = frozenset(range(len(targets)))

    @property
    def tried(self) -> dict[Any, bool]:
        return {value: trial.met == self._all for value, trial in self._trials.items()}

    def binding_sign(self) -> int:
        """-1 if the targets only get harder as the value rises, and else 1."""
        start = self._stable_start(1)
        return -1 if self._trends(start, self._all) == {-1} else 1

    def best(self, sign: int) -> Trial:
        """The least value that meets the targets if `sign` is 1, and the greatest if it is -1."""
        here = self._meeting(self._stable_start(sign), sign)
        while True:
            if not self._behind(here, sign, self._all):
                here = self._walk(here, -sign, lambda x: x.met != self._all and not x.failed)
                if here.met == self._all:
                    return self._last(here, sign)
            here = self._first(sign, self._all)
            if (better := self._beyond(here, sign)) is None:
                return here
            here = better

    def _beyond(self, best: Trial, sign: int) -> Trial | None:
        """A better value that meets the targets too, past those that miss them."""
        value = self._behind(best, sign, self._all)[-1].value
        # More servers never undo what fewer achieve, and a walk upwards needs an end.
        if self._name.endswith("servers") or (sign < 0 and self._high == math.inf):
            return None
        for _ in range(_LAST_TRIALS // 4):
            further = value * _SURVEY_RATIO**-sign
            if self._is_whole:
                further = math.floor(further) if sign > 0 else math.ceil(further)
            further = min(max(further, self._low), self._high)
            if further == value:
                break
            trial = self._solved(further if self._builds(further) else self._edge(value, further))
            if trial.met == self._all:
                return trial
            if trial.error or trial.value == value:
                break
            value = trial.value
        return self._climbed(lambda x: sign * x <= sign * best.value, best)

    def _climbed(self, within: Callable[[Any], bool], known: Trial | None = None) -> Trial | None:
        """A value that meets the targets, found by closing in on each peak of a margin."""
        while True:
            row = [x for v, x in sorted(self._trials.items()) if within(v) and not x.error]
            gaps = (
                (peak, other)
                for i, peak in enumerate(row)
                if peak is not known and (i + 1 < len(row) or self._high < math.inf)
                if _is_peak(peak, sides := row[max(i - 1, 0) : i] + row[i + 1 : i + 2])
                for other in sides
            )
            if (trial := self._splitting(gaps)) is None or trial.met == self._all:
                return trial

    def _splitting(self, gaps: Iterable[tuple[Trial, Trial]]) -> Trial | None:
        """The trial in the middle of the widest gap that is worth splitting."""
        ends = (sorted((max(a.value, self._tiny), max(b.value, self._tiny))) for a, b in gaps)
        for low, high in sorted(ends, key=lambda pair: pair[0] / pair[1]):
            if self._is_whole:
                low, high = int(low), int(high)
            middle = self._middle(low, high) if self._is_whole or high > 1.001 * low else None
            if middle is not None and middle not in self._trials:
                return self._solved(middle)
        return None

    def _between_trials(self) -> Trial | None:
        """A value that meets the targets, where every stride has missed them."""
        found = self._climbed(lambda _: True)
        for _ in range(_LAST_TRIALS):
            quick = [x for _, x in sorted(self._trials.items()) if x.seconds < _PATIENCE / 100]
            gaps = (x for x in pairwise(quick) if not all(end.error or end.margins for end in x))
            if found or (trial := self._splitting(gaps)) is None:
                break
            found = trial if trial.met == self._all else None
        return found

    def _meeting(self, start: Trial, sign: int) -> Trial:
        """Targets may pull in opposite ways, so go only as far as the unmet ones need."""
        if not (unmet := self._all - start.met):
            return start
        ends = []
        for direction in (-sign, sign) if self._trends(start, unmet) == {-sign} else (sign, -sign):
            ends.append(here := self._walk(start, direction, lambda x: unmet <= x.met))
            if unmet <= here.met:
                here = here if here.met == self._all else self._first(direction, unmet)
                if here.met == self._all:
                    return here
                ends[0] = here
                break
        if found := self._between_trials():
            return found
        raise self._none_meets(ends[0])

    def _first(self, sign: int, targets: frozenset[int]) -> Trial:
        """By bisection, once a value that meets these targets has one that misses behind it."""
        meeting = (x for x in self._trials.values() if targets <= x.met)
        here = min(meeting, key=lambda x: sign * x.value)
        missing = self._behind(here, sign, targets)[0]
        while (middle := self._guess(missing, here.value)) is not None:
            trial = self._solved(middle)
            if trial.failed:
                raise self._failed(trial)
            here, missing = (trial, missing) if targets <= trial.met else (here, trial)
        return here

    def _trends(self, here: Trial, numbers: frozenset[int]) -> set[int]:
        """The directions in which these targets get easier, as far as their text tells."""
        targets = [x for n in numbers if isinstance(x := self._targets[n], Target)]
        for direction in (1, -1) if targets and not here.error else ():
            value = next(self._strides(here.value, direction), here.value)
            if (
                value != here.value
                and self._builds(value)
                and not (near := self._solved(value)).error
            ):
                gains = (
                    x.margin(x.measure(near.solution)) - x.margin(x.measure(here.solution))
                    for x in targets
                )
                return {direction if gain > 0 else -direction for gain in gains if gain}
        return set()

    def _valid_start(self, current: Any) -> Any:
        is_number = isinstance(current, numbers.Real) and math.isfinite(current)
        if not (is_number or current is None or current == math.inf or isinstance(current, type)):
            raise ModelError(
                f"{self._name} is {checks.shown(current)}, but must be one number. "
                f"Name a part of it, as in {self._name}.rate or {self._name}.0."
            )
        starts = [current] * is_number + list(_STARTS) + [self._low, self._high]
        inside = [min(max(x, self._low), self._high) for x in starts if x < math.inf]
        inside += [x for x in map(math.ceil, inside) if x <= self._high]
        start = next(filter(self._builds, inside), inside[0])
        self._template({self._name: start})  # which raises if none was valid
        return start

    def _builds(self, value: float) -> bool:
        try:
            self._template({self._name: value})
        except UnstableError:
            return True
        except QbdError:
            return False
        return True

    def _takes_fractions(self) -> bool:
        for nudge in (2**-20, -(2**-20)):
            # A user's function may refuse a fraction in any way.
            with suppress(Exception):
                if self._builds(self._start + nudge):
                    return True
        return False

    def _solved(self, value: Any) -> Trial:
        if value not in self._trials:
            began = time.perf_counter()
            try:
                model = self._template({self._name: value})
                solution = model.solve(method=self._method)
                met, margins = self._verdicts(solution)
                seconds = time.perf_counter() - began
                trial = Trial(value, met, model, solution, None, seconds, margins)
            except UnknownMeasure:
                raise
            except QbdError as error:
                trial = Trial(value, error=error.with_traceback(None))
            self._trials[value] = trial
        return self._trials[value]

    def _verdicts(self, solution: Any) -> tuple[frozenset[int], tuple[float, ...]]:
        met, margins = set(), []
        for number, target in enumerate(self._targets):
            if isinstance(target, Target):
                figure = target.measure(solution)
                margins.append(target.margin(figure))
            if target.admits(figure) if isinstance(target, Target) else target(solution):
                met.add(number)
        return frozenset(met), tuple(margins)

    def _stable_start(self, sign: int) -> Trial:
        start = self._solved(self._start)
        if start.error and not start.load:
            raise start.error
        # A higher load than at the start means that this is the wrong way.
        for direction in (sign, -sign) if start.load else ():
            found = self._walk(
                start, direction, lambda x: not x.error or x.load > start.load * 1.01
            )
            if not found.error:
                return found
        return start

    def _behind(self, meeting: Trial, sign: int, targets: frozenset[int]) -> list[Trial]:
        """The values known to miss on the side of this one where the answer lies."""
        misses = (x for x in self._trials.values() if not (targets <= x.met or x.failed))
        behind = (x for x in misses if sign * x.value < sign * meeting.value)
        return sorted(behind, key=lambda x: -sign * x.value)

    def _walk(self, here: Trial, direction: int, arrived: Callable[[Trial], bool]) -> Trial:
        """The first trial that has `arrived`, or else the last before a wall or the end."""
        first = before = here
        walls = [x for x in self._trials.values() if x.error and not (here.error or x.failed)]
        wall = min(
            (x for x in walls if direction * x.value > direction * here.value),
            key=lambda x: direction * x.value,
            default=None,
        )
        strides = self._strides(here.value, direction)
        if balanced := self._balanced(here, direction):
            strides = chain([balanced], self._strides(balanced, direction))
        while True:
            value = self._guess(wall, here.value) if wall else next(strides, None)
            if value is None or (not wall and self._is_too_slow(first, before, here)):
                return here
            if not self._builds(value):
                value, strides = self._edge(here.value, value), iter(())
            trial = self._solved(value)
            if arrived(trial):
                return trial
            if trial.error and not (trial.load and here.load):
                wall = trial
            else:
                before, here = here, trial

    def _strides(self, value: Any, direction: int) -> Iterator[Any]:
        if self._is_whole and direction > 0:
            # Larger models cost more, so at most double. Spare servers go by the square root.
            ceiling = max(_WHOLE_CEILING, _WHOLE_REACH * value)
            end = self._high if self._high < math.inf else ceiling
            stride = max(1, math.isqrt(value) // 2)
            while value < end:
                value, stride = min(value + stride, end), 2 * stride
                yield value
            return
        end = self._low if direction < 0 else self._high
        end, factor = end if end < math.inf else (value or 1) * _REACH, 2.0
        while value != end:
            value = (value * factor or 1.0) if direction > 0 else value / factor
            value = int(value) if self._is_whole else value * (value > self._tiny)
            value, factor = min(value, end) if direction > 0 else max(value, end), 2 * factor
            yield value

    def _balanced(self, unstable: Trial, direction: int) -> Any:
        """The whole number at which the load would be 1, were it the number of servers."""
        if not (self._is_whole and direction > 0 and 0 < unstable.load < 1e12):
            return None
        value = min(math.floor(unstable.value * unstable.load * (1 + 1e-12)), self._high)
        return value if value > unstable.value else None

    def _is_too_slow(self, first: Trial, before: Trial, here: Trial) -> bool:
        if self._high < math.inf or not before.seconds or here.seconds < _PATIENCE / 100:
            return False
        return here.seconds**2 / before.seconds > max(_PATIENCE, 10 * first.seconds)

    def _edge(self, valid: Any, invalid: Any) -> Any:
        """The last valid value, which takes no solve to find."""
        while (middle := self._middle(valid, invalid)) is not None:
            valid, invalid = (middle, invalid) if self._builds(middle) else (valid, middle)
        return valid

    def _guess(self, bad: Trial, good: Any) -> Any:
        balanced = self._balanced(bad, good - bad.value)
        is_far = balanced and 1.1 * bad.value < balanced < good
        return balanced if is_far else self._middle(bad.value, good)

    def _middle(self, one: Any, other: Any) -> Any:
        """A number of few digits near the middle, or None if the two are as near as is asked."""
        low, high = max(min(one, other), self._tiny), max(one, other)
        if self._is_whole:
            low = min(one, other)
            middle = math.isqrt(low * high) if high > 4 * low > 0 else (low + high) // 2
            return middle if high - low > 1 else None
        if high - low <= self._rtol * low:
            return None
        middle = math.sqrt(low) * math.sqrt(high)
        return round(middle, 1 - math.floor(math.log10(middle - low)))

    def _last(self, meeting: Trial, sign: int) -> Trial:
        """The end of a walk on which every value met the target."""
        value = meeting.value
        for trial in self._trials.values():
            if trial.failed and sign * trial.value < sign * value:
                raise self._failed(trial)
        beyond = value - sign * (1 if self._is_whole else value * 2 * self._rtol)
        if value in (self._low, self._high) or not self._builds(beyond):
            return meeting
        word, other = ("smallest", "largest")[::sign]
        raise EndlessSearch(
            f"there is no {word} {self._name}: every value as far as {value:.6g} meets the target. "
            f"Ask for the {other}, or bound the search."
        )

    def _failed(self, trial: Trial) -> QbdError:
        assert trial.error is not None
        trial.error.args = (f"the search needs {self._name} = {trial.value}, but {trial.error}",)
        return trial.error

    def _none_meets(self, last: Trial) -> QbdError:
        values = sorted(self._trials)
        if failures := [x for x in self._trials.values() if x.failed and self._builds(x.value)]:
            return self._failed(failures[-1])
        shown = [formatted(x) for x in values]
        listed = ", ".join(shown if len(shown) <= 12 else [*shown[:6], "...", *shown[-3:]])
        figures = (
            f"{x.measure.text} is {x.measure(last.solution):.6g}"
            for x in self._targets
            if isinstance(x, Target)
        )
        outcome = str(last.error) if last.error else (" and ".join(figures) or "it is missed") + "."
        return ModelError(
            f"no value of {self._name} was found to meet the target. Tried: {listed}. "
            f"At {formatted(last.value)}, {outcome} "
            "Ease the target, vary another parameter, or give bounds for a longer search."
        )
