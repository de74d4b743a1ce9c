"""Choose the mode and the steps of a time series from a circuit's shapes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsstools.errors import InputError, listing
from dsstools.opendss.script import Script

MODES = ("daily", "yearly", "duty")

_YEAR_SECONDS = 8760 * 3600.0
_LAST_HOUR = 2**31 - 1  # The engine counts hours in 32 bits.


class Shape(NamedTuple):
    """The shortest time between a shape's points, and the time after which it repeats."""

    interval_seconds: float
    period_seconds: float


@dataclass(frozen=True)
class Survey:
    """What in a circuit bears on time."""

    follows: dict[str, dict[str, str]]  # for each mode, the shape that each element names
    shapes: dict[str, Shape]
    left_in: str  # the mode in which the script leaves it
    memory: tuple[tuple[tuple[str, ...], str], ...]  # elements that link the steps, and how
    longest_delay_seconds: float

    def moving(self, mode: str) -> dict[str, str]:
        """The shape of each element that moves in a mode. Most fall back on their daily one."""
        fallback = {
            name: shape
            for name, shape in self.follows["daily"].items()
            if mode != "yearly" or not name.startswith("generator.")
        }
        return fallback | self.follows[mode]


@dataclass(frozen=True)
class Clock:
    """The steps of a series. With `delays`, controls wait out their delays."""

    mode: str
    steps: int
    step_seconds: float
    start_hour: float
    delays: bool

    def seconds(self, step: int) -> float:
        """The time of a step, the first being 0."""
        return round(3600 * self.start_hour + step * self.step_seconds, 6)

    def hour(self, step: int) -> float:
        """The same in hours."""
        return self.seconds(step) / 3600


def plan_clock(
    survey: Survey,
    script: Script,
    *,
    mode: str | None,
    steps: int | None,
    step_seconds: float | None,
    start_hour: float | None,
) -> Clock:
    """Complete what was asked. By default the clock visits every point of the shapes once."""
    mode = _mode(survey, mode)
    if step_seconds is None:
        finest = min(survey.shapes[name].interval_seconds for name in survey.moving(mode).values())
        step_seconds = round(finest, 6)
    if not 0 < step_seconds < math.inf:
        raise InputError(f"a step must last more than 0 seconds, not {step_seconds}")
    if start_hour is None:
        start_hour = step_seconds / 3600  # A shape's first point lies one interval in.
    if not 0 <= start_hour < math.inf:
        raise InputError(f"the first hour must be 0 or more, not {start_hour}")
    if steps is None:
        steps = max(math.ceil(_period_seconds(survey, mode) / step_seconds - 1e-3), 1)
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise InputError(f"the number of steps must be a whole number above 0, not {steps}")
    clock = Clock(mode, int(steps), float(step_seconds), float(start_hour), _delays(script, mode))
    if (last := clock.hour(clock.steps - 1)) > _LAST_HOUR:
        raise InputError(f"the series would end at hour {last:g}, past what OpenDSS can count")
    return clock


def clock_notes(survey: Survey, clock: Clock) -> list[str]:
    """What the user may not expect of these steps."""
    shaped = dict.fromkeys(name for by_name in survey.follows.values() for name in by_name)
    moving, notes = survey.moving(clock.mode), []
    if still := [name for name in shaped if name not in moving]:
        notes.append(f"{listing(still, 4)}: no {clock.mode} shape, so it does not vary")
    if not clock.delays and clock.step_seconds < survey.longest_delay_seconds:
        notes.append(
            f"controls act at once, though delays of up to {survey.longest_delay_seconds:g} s "
            'outlast a step: to have them wait, add the command "Set ControlMode=Time"'
        )
    return notes


def _mode(survey: Survey, asked: str | None) -> str:
    if asked is not None and asked.lower() not in MODES:
        raise InputError(f"mode must be daily, yearly or duty, not {asked!r}")
    usable = [mode for mode in MODES if survey.moving(mode)]
    if not usable:
        raise InputError(
            "nothing in the circuit follows a load shape, so every step would be the same.\n"
            "Give loads or DERs a daily, yearly or duty shape. For OpenDSS's own daily shape, add "
            'the command "BatchEdit Load..* daily=default"'
        )
    if asked is None:
        most = max(usable, key=lambda mode: len(survey.moving(mode)))
        return survey.left_in if survey.left_in in usable else most
    if asked.lower() not in usable:
        raise InputError(
            f"nothing in the circuit follows a shape in {asked} mode: use {' or '.join(usable)}"
        )
    return asked.lower()


def _period_seconds(survey: Survey, mode: str) -> float:
    daily = set(survey.follows["daily"].values())
    own = set(survey.follows[mode].values()) - daily
    period = max(survey.shapes[name].period_seconds for name in own or daily)
    return max(period, _YEAR_SECONDS) if mode == "yearly" and not own else period


def _delays(script: Script, mode: str) -> bool:
    """As in OpenDSS: in duty mode, unless the script chooses its own control mode."""
    for text, _, _ in reversed(script.commands):
        option, _, value = text.partition("=")
        if option == "set controlmode":
            return value.strip("\"'([{ ").lower().startswith(("t", "m"))
    return mode == "duty"
