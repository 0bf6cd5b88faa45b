"""A plan's findings as sentences and as tables of text, for the terminal and for the page."""

import math
import re
import textwrap
from collections.abc import Callable
from typing import Any

from qbdcore._numerics import units
from qbdcore._solution import aligned
from qbdcore.fit._days import spelt
from qbdcore.planning._measures import is_time
from qbdcore.plans._findings import Data

Rows = list[list[str]]

_CHOICES = {"fewer": "one fewer", "plan": "the plan", "more": "one more", "erlang_c": "Erlang C"}
_SHARES = r"service_level|occupancy|utilization|probability|\.(sf|cdf|pmf)\("
_WIDTH = 100


class Wording:
    def __init__(self, data: Data) -> None:
        self.data, self.rows = data, data["intervals"]
        self.measure = data["measure"].replace("service_level", "service level")
        self.is_share = bool(re.search(_SHARES, data["measure"]))
        self.is_periodic = data["period"] is not None

    def time(self, value: float) -> str:
        return "-" if math.isnan(value) else spelt(value, self.data["time_unit"], 3)

    def figure(self, value: float) -> str:
        """A value of the target's measure."""
        if self.is_share:
            return _percent(value)
        return self.time(value) if is_time(self.measure) or math.isnan(value) else f"{value:.3g}"

    def amount(self, servers: list[int]) -> str:
        if not self.is_periodic:
            return f"{servers[0]:,} server{'s' * (servers[0] != 1)}"
        unit = self.data["time_unit"]
        total = units.converted(sum(servers) * self.data["interval"], unit, "h")
        return f"{round(total, 1):,.10g} server-{'hours' if unit else 'units of time'}"

    def answer(self) -> str:
        servers, target = [row["servers"] for row in self.rows], self.data["target"]
        if not self.is_periodic:
            return f"Use {self.amount(servers)} for {target}."
        low, high = min(filter(None, servers), default=0), max(servers)
        count = (
            f"{low:,} to {high:,} servers" if low < high else f"{high:,} server{'s' * (high != 1)}"
        )
        period = {"1 d": "a day", "7 d": "a week"}.get(self.time(self.data["period"]), "a period")
        return f"Use {count}, {self.amount(servers)} {period}, for {target}."

    def verdict(self) -> list[str]:
        data, measure = self.data, self.measure
        plan, textbook = data["checks"]["plan"], data["checks"]["erlang_c"]
        if math.isnan(plan["replayed"]["measure"]):
            return [f"A replay has no {measure}, so it checks only the waits."]
        met = "meets" if data["replay_meets_target"] else "MISSES"
        which = "the plan for its own volume" if data["growth"] else "this plan"
        volume = " for that" if data["growth"] else ""
        lines = [
            f"Replayed with {which}, the log {met} the target: its {measure} is "
            f"{self.figure(plan['replayed']['measure'])}, where the model says "
            f"{self.figure(plan['solved'])}.",
            f"Erlang C would have said {self.amount(textbook['servers'])}{volume}, "
            f"with which the replay gives {self.figure(textbook['replayed']['measure'])}.",
        ]
        if later := data["checks"].get("held_out"):
            lines.append(
                f"A plan made on the earlier half of the log promises "
                f"{self.figure(later['predicted']['measure'])}, and gives "
                f"{self.figure(later['replayed']['measure'])} on the later half."
            )
        return lines

    def intervals(self) -> Rows:
        shown: dict[str, tuple[str, Callable[[Any], str]]] = {
            "label": ("start", str),
            "arrivals": ("arrivals", lambda x: f"{x:,.0f}" if x >= 10 else f"{x:.1f}"),
            "handle_time": ("handle time", self.time),
            "servers": ("servers", str),
            "people": ("people", str),
            "on_duty": ("on duty", str),
            self.data["measure"]: (self.measure, self.figure),
            "replayed": ("replayed", self.figure),
            "occupancy": ("occupancy", _percent),
            "erlang_c": ("Erlang C", str),
        }
        if all(math.isnan(row["replayed"]) for row in self.rows):
            del shown["replayed"]
        columns = {key: x for key, x in shown.items() if key in self.rows[0]}
        return [[heading for heading, _ in columns.values()]] + [
            [write(row[key]) for key, (_, write) in columns.items()]
            for row in self.rows
            if row["arrivals"] or row["servers"]
        ]

    def choices(self) -> Rows:
        """What a server more or fewer in each interval does."""
        found = [(name, self.data["choices"].get(key)) for key, name in _CHOICES.items()]
        return [["servers", "in all", self.measure, "mean wait"]] + [
            [name, self.amount(x["servers"]), self.figure(x["measure"]), self.time(x["mean_wait"])]
            for name, x in found
            if x
        ]

    def checks(self) -> Rows:
        """Each cell has the model's figure and then the replay's."""
        rows = [["model / replay", self.measure, "mean wait", "95% wait at most"]]
        for key, name in (_CHOICES | {"held_out": "later half"}).items():
            if check := self.data["checks"].get(key):
                writers = {"measure": self.figure, "mean_wait": self.time, "p95_wait": self.time}
                pairs = (
                    f"{write(check['predicted'][x])} / {write(check['replayed'][x])}"
                    for x, write in writers.items()
                )
                rows.append([name, *pairs])
        return rows

    def shifts(self) -> Rows:
        return [["shift starts", "length", "people"]] + [
            [x["label"], self.time(x["length"]), str(x["people"])]
            for x in self.data["roster"]["shifts"]
        ]

    def roster(self) -> str:
        roster = self.data["roster"]
        people = sum(shift["people"] for shift in roster["shifts"])
        return (
            f"The cheapest roster has {people:,} shift{'s' * (people != 1)}, and its "
            f"{self.measure} is {self.figure(roster['measure'])}."
        )

    def text(self) -> str:
        data = self.data
        parts = [data["account"], self.answer(), aligned(self.intervals())]
        if "roster" in data:
            parts += [self.roster(), aligned(self.shifts())]
        parts.append("\n".join(textwrap.fill(line, _WIDTH) for line in self.verdict()))
        parts += [aligned(self.choices())] * bool(data["growth"]) + [aligned(self.checks())]
        parts.append("\n".join(textwrap.fill(line, _WIDTH) for line in data["assumptions"]))
        # A name in the log must not steer the terminal.
        return "".join(x for x in "\n\n".join(parts) if x.isprintable() or x == "\n")


def _percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:.1%}"
