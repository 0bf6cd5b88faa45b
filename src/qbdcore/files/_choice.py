"""Which column has which role: as the user names them, or as their names and first cells show."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, units
from qbdcore.files import _header, _outcomes
from qbdcore.files._column import MISSING, POINT
from qbdcore.files._dates import MIDNIGHT, is_date
from qbdcore.files._instants import CLOCK, SERIALS, are_epochs
from qbdcore.files._reading import ReadOptions
from qbdcore.fit._times import looks_like_gaps

# A column that may hold counts by interval. Whether it does shows only in the times.
LIKELY_COUNT = "likely count"
WHERE = "where "

_NAMED_LIKE_TIMES = re.compile(
    r"stamp|(?<!inter)(?<!inter[ _-])arriv|epoch|^(t|ts|time)$|_at$", re.I
)
# Patterns for the words of a name, in lower case and with a space between them.
_START = r"\b(start|begin|began|arriv|admi|creat|open|submit|receiv|enter|interval|came)"
_END = r"\b(end|stop|finish|discharg|clos|complet|depart|resol)"
_DURATION = r"\b(dur|handl|talk|service|latency|los\b|stay|elapsed|aht|work|r(un ?)?t(ime)?\b)"
_DURATION += r"|\b(request|response|processing) time"
_WAIT = r"\b(wait|queue(ing|d)? (time|sec)|time in queue|asa\b|speed of answer)"
_AVERAGE = r"\b(avg|average|mean|aht)\b"
_COUNTED = "calls|offered|count|volume|arrivals|requests|contacts|admissions|visits|chats|tickets"
_COUNT_WORDS = f"{_COUNTED}|jobs|orders|n"
_COUNT_FILLERS = "num|number|no|of|total|call|request|contact|received|incoming|inbound"
_COUNT = rf"^(({_COUNT_FILLERS}) )*({_COUNT_WORDS})( ({_COUNT_WORDS}|{_COUNT_FILLERS}))*$"


class Preview:
    """The names of a table's columns, and their first cells that have a value."""

    def __init__(self, source: str, names: Sequence[str], samples: Sequence[Sequence[str]]) -> None:
        self.source, self.names = source, names
        self.cells = [[x.strip() for x in cells if x.strip() not in MISSING] for cells in samples]
        self.filled = [place for place, name in enumerate(names) if name]

    def place(self, name: str) -> int:
        places = _header.places_of(self.names, name)
        if len(places) == 1:
            return places[0]
        if places:
            raise ModelError(f"{self.source} has {len(places)} columns named {name!r}. Rename one.")
        known = [self.names[place][:60] for place in self.filled]
        if known == ["the value"]:
            raise ModelError(
                f"{self.source} has no column {name!r}, nor any header. "
                "Add one, or leave column out."
            )
        raise ModelError(f"{self.source} has no column {name!r}. {checks.suggestion(name, known)}")

    def named(self, pattern: str, places: Sequence[int] | None = None) -> list[int]:
        among = self.filled if places is None else places
        return [i for i in among if re.search(pattern, " ".join(units.words_of(self.names[i])))]

    def mostly(self, place: int, test: Callable[[str], object]) -> bool:
        cells = self.cells[place][:20]
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)

    def one_of(self, places: Sequence[int], option: str) -> int | None:
        if len(places) > 1:
            names = _header.listed([self.names[place] for place in places])
            raise ModelError(f"{self.source} is ambiguous. Set {option} to one of: {names}.")
        return places[0] if places else None

    def has_clocks(self, place: int) -> bool:
        return self.mostly(place, CLOCK.fullmatch)

    def is_time_of_day(self, place: int) -> bool:
        """Whether it is named as one, and has numbers that could be hours, HHMM or fractions."""
        values = [_roughly(cell) for cell in self.cells[place]]
        is_small = all(x is not None and 0 <= x <= 235959 for x in values)
        return is_small and bool(self.named("^((start )?time|hour( of day)?)$", [place]))

    def has_days(self, place: int) -> bool:
        return self.mostly(place, lambda x: is_date(x) and ":" not in re.sub(MIDNIGHT, "", x))

    def has_times(self, place: int) -> bool:
        """Whether it holds moments rather than lengths of time."""
        if self.mostly(place, is_date):
            return True
        values = np.array([x for cell in self.cells[place] if (x := _roughly(cell)) is not None])
        if not len(values):
            return False
        if are_epochs(values[values > 0]):
            return True
        if looks_like_gaps(values):
            return False
        if _NAMED_LIKE_TIMES.search(self.names[place]):
            return True
        if units.in_name(self.names[place]) or self.named(f"{_DURATION}|{_WAIT}", [place]):
            return False
        is_serial = SERIALS[0] < np.median(values) < SERIALS[1]
        is_named = self.named(rf"{_START}|{_END}|\bdate|time of day", [place])
        return bool(is_named and (is_serial or self.has_clocks(place)))


def _roughly(cell: str) -> float | None:
    """A number or a clock, before the column's decimal mark is known."""
    cell = re.sub(
        r"(?<=:\d\d) ?(?:[AP]M)? ?[-\u2013].*", "", cell
    )  # an interval counts by its start
    try:
        parts = [float(x) for x in re.sub(f"[,{POINT}]", ".", cell.rstrip(" AaPpMm")).split(":")]
    except ValueError:
        return None
    value = sum(part * 60**power for power, part in enumerate(parts[::-1][:3]))
    return value if abs(value) < 1e300 else None


class ColumnChoice:
    """`named` has the columns that the user named, by role. Those in `sought` may be found."""

    adds_time_of_day = True  # to a column of dates, where another has it

    def __init__(
        self, options: ReadOptions, named: Mapping[str, str | None], sought: Sequence[str] = ()
    ) -> None:
        shared = {role: getattr(options, role) for role in ("time", "date", "end", "outcome")}
        given = {**named, **shared, "count": options.count}
        given |= {WHERE + name: name for name in options.where or {}}
        self.options, self._sought = options, sought
        self._named = {role: name.strip() for role, name in given.items() if name and name.strip()}
        self.anchor = next(iter(self._named.values()), "")  # a name that the header must have

    def among(
        self, source: str, names: Sequence[str], samples: Sequence[Sequence[str]]
    ) -> dict[str, int]:
        preview = Preview(source, names, samples)
        chosen = {role: preview.place(name) for role, name in self._named.items()}
        self._complete(preview, chosen)
        needs_time = self.options.selects_by_time or "end" in chosen
        if "time" not in chosen and needs_time:
            _require(preview, chosen, "time", _likely_time(preview))
        if "time" in chosen and self.adds_time_of_day and not chosen.keys() & {"date", "end"}:
            _add_time_of_day(preview, chosen)
        for clock, day in (("time", "date"), ("end", "end date")):
            if clock in chosen and day not in chosen:
                _add(chosen, day, self._date_of(preview, chosen[clock], is_start=clock == "time"))
        duration = [chosen["duration"]] if "duration" in chosen else []
        if self.options.count is None and ("time" in chosen or preview.named(_AVERAGE, duration)):
            _add(chosen, LIKELY_COUNT, _likely_count(preview, chosen))
        return chosen

    def _complete(self, preview: Preview, chosen: dict[str, int]) -> None:
        if "time" in self._sought and "time" not in chosen:
            _add(chosen, "time", _likely_time(preview))
        free = [place for place in preview.filled if place not in chosen.values()]
        times = [place for place in free if preview.has_times(place)]
        lengths = [i for i in free if i not in times and preview.mostly(i, _header.is_value)]
        waits = preview.named(_WAIT, lengths)
        if "duration" in self._sought and not chosen.keys() & {"duration", "end"}:
            ends = _without_dates(preview, preview.named(_END, times))
            found = preview.named(_DURATION, [i for i in lengths if i not in waits])
            found = lengths if len(preview.filled) == 1 else found
            # Where a stay is still open, its end says more than its length. But after a wait,
            # the time to the end is not the service.
            if len(ends) == 1 and "time" in chosen and not found and not waits:
                chosen["end"] = ends[0]
            else:
                _add(chosen, "duration", preview.one_of(found, "duration"))
        if "wait" in self._sought and "wait" not in chosen:
            _add(chosen, "wait", preview.one_of(waits, "wait"))
        if "outcome" in self._sought and "outcome" not in chosen:
            _add(chosen, "outcome", likely_outcome(preview))
        if not chosen.keys() & {"time", "duration", "wait", "end", "count"}:
            _require(preview, chosen, "time or duration", None)

    def _date_of(self, preview: Preview, clock: int, is_start: bool) -> int | None:
        """The column of dates that goes with a column of times of day."""
        is_patterned = "%" in (self.options.format or "") and not preview.mostly(clock, is_date)
        if not (preview.has_clocks(clock) or is_patterned or preview.is_time_of_day(clock)):
            return None
        days = [i for i in preview.filled if i != clock and preview.has_days(i)]
        if paired := [i for i in days if _stem(preview.names[i]) == _stem(preview.names[clock])]:
            return paired[0]
        if not is_start:
            return None
        days = days or preview.named(r"^(date|day|datum)$")
        return preview.one_of(days, "date")


def _add_time_of_day(preview: Preview, chosen: dict[str, int]) -> None:
    day = chosen["time"]
    others = [i for i in preview.filled if i not in chosen.values()]
    free = filter(preview.has_clocks, others)
    stems = (_stem(preview.names[day]), ["interval"])
    clocks = [i for i in free if _stem(preview.names[i]) in stems and preview.has_times(i)]
    clocks = clocks or list(filter(preview.is_time_of_day, preview.named("^hour", others)))
    if len(clocks) == 1 and preview.has_days(day):
        chosen["time"], chosen["date"] = clocks[0], day


def _stem(name: str) -> list[str]:
    return [word for word in units.words_of(name) if word not in ("date", "day", "time")]


def _add(chosen: dict[str, int], role: str, place: int | None) -> None:
    if place is not None:
        chosen[role] = place


def _require(preview: Preview, chosen: dict[str, int], role: str, place: int | None) -> None:
    if place is None:
        names = _header.listed(preview.names)
        raise ModelError(f"{preview.source} needs {role} to name a column. It has: {names}.")
    chosen[role] = place


def _without_dates(preview: Preview, places: list[int]) -> list[int]:
    """Of a date beside a time of day, the time stands for both."""
    has_clock = any(map(preview.has_clocks, places))
    return [place for place in places if not (has_clock and preview.has_days(place))]


def _likely_time(preview: Preview) -> int | None:
    times = _without_dates(preview, list(filter(preview.has_times, preview.filled)))
    times = [place for place in times if not preview.named(_END, [place])]
    return preview.one_of(preview.named(_START, times) or times, "time")


def _likely_count(preview: Preview, chosen: Mapping[str, int]) -> int | None:
    found = [i for i in preview.named(_COUNT) if preview.mostly(i, _header.is_value)]
    found = [i for i in preview.named("offered", found) or found if i not in chosen.values()]
    return found[0] if len(found) == 1 else None


def likely_outcome(preview: Preview) -> int | None:
    found = [
        i for i in preview.filled if _outcomes.are_outcomes(preview.names[i], preview.cells[i])
    ]
    return preview.one_of(preview.named("abandon", found) or found, "outcome")


class SingleColumn(ColumnChoice):
    """One column, of a `kind` that its first cells settle if it is not given."""

    def __init__(self, options: ReadOptions, column: str | None, kind: str | None) -> None:
        super().__init__(options, {"value": column})
        self.kind = kind

    def _complete(self, preview: Preview, chosen: dict[str, int]) -> None:
        place = chosen.pop("value", None)
        if place is None and "end" in chosen:
            place = chosen.get("time")
        if place is None:
            if len(preview.filled) != 1:
                raise ModelError(
                    f"{preview.source} has several columns. "
                    f"Set column to one of: {_header.listed(preview.names)}."
                )
            place = preview.filled[0]
        if self.kind is None and "outcome" in chosen and preview.named(_WAIT, [place]):
            self.kind = "patience"
        if self.kind is None:
            is_times = "%" in (self.options.format or "") or "date" in chosen
            is_times = (is_times and "time" not in chosen) or preview.has_times(place)
            self.kind = "times" if is_times and "end" not in chosen else "durations"
        if self.kind == "patience":
            chosen["wait"] = place
            self._add_outcome(preview, chosen)
        else:
            chosen["time" if self.kind == "times" or "end" in chosen else "duration"] = place
        if self.kind == "times":
            chosen.pop("end", None)

    def _add_outcome(self, preview: Preview, chosen: dict[str, int]) -> None:
        if "outcome" not in chosen:
            _add(chosen, "outcome", likely_outcome(preview))
        if "outcome" not in chosen and preview.named(_WAIT, [chosen["wait"]]):
            raise ModelError(
                f"{preview.names[chosen['wait']]} in {preview.source} holds waits, which are "
                "shorter than the patience. Give the waits of all customers, and set outcome to "
                'the column that says who gave up; or set kind to "durations".'
            )
