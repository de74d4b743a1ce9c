"""Choose the mode and the steps of a time series from a circuit's shapes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsstools.errors import InputError, WarningText, about
from dsstools.extract.shapes import MODES, ShapeInventory
from dsstools.script import Script

_YEAR_SECONDS = 8760 * 3600.0
LAST_HOUR = 2**31 - 1  # The engine counts hours in 32 bits.


@dataclass(frozen=True)
class Clock:
    """The steps of a series. With `delays`, controls wait out their delays."""

    mode: str
    steps: int
    step_seconds: float
    start_hour: float
    delays: bool

    def seconds(self, step: Any) -> Any:
        """The time of a step or of an array of them, the first being 0."""
        return np.round(3600 * self.start_hour + step * self.step_seconds, 6)

    def hour(self, step: Any) -> Any:
        """The same in hours."""
        return self.seconds(step) / 3600


def plan_clock(
    inventory: ShapeInventory,
    script: Script,
    *,
    mode: str | None = None,
    steps: int | None = None,
    step_seconds: float | None = None,
    start_hour: float | None = None,
) -> Clock:
    """Complete what was asked. By default the clock visits every point of the shapes once."""
    mode = _mode(inventory, mode)
    if step_seconds is None:
        finest = min(
            inventory.shapes[name].interval_seconds for name in inventory.followed(mode).values()
        )
        step_seconds = round(finest, 6)
    if not 0 < step_seconds < math.inf:
        raise InputError(f"a step must last more than 0 seconds, not {step_seconds}")
    if start_hour is None:
        start_hour = step_seconds / 3600  # A shape's first point lies one interval in.
    if not 0 <= start_hour < math.inf:
        raise InputError(f"the first hour must be 0 or more, not {start_hour}")
    if steps is None:
        steps = max(math.ceil(_period_seconds(inventory, mode) / step_seconds - 1e-3), 1)
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise InputError(f"the number of steps must be a whole number above 0, not {steps}")
    clock = Clock(mode, int(steps), float(step_seconds), float(start_hour), _delays(script, mode))
    if (last := clock.hour(clock.steps - 1)) > LAST_HOUR:
        raise InputError(f"the series would end at hour {last:g}, past what OpenDSS can count")
    return clock


def clock_warnings(inventory: ShapeInventory, clock: Clock) -> list[WarningText]:
    """What the user may not expect of these steps."""
    shaped = dict.fromkeys(name for by_name in inventory.follows.values() for name in by_name)
    followed = inventory.followed(clock.mode)
    still = [name for name in shaped if name not in followed]
    warnings = about(still, "no-shape", f"no {clock.mode} shape, so it does not vary")
    if not clock.delays and clock.step_seconds < inventory.longest_delay_seconds:
        words = (
            f"controls act at once, though delays of up to {inventory.longest_delay_seconds:g} s "
            'outlast a step: to have them wait, add the command "Set ControlMode=Time"'
        )
        warnings.append(WarningText("delays-ignored", words))
    return warnings


def _mode(inventory: ShapeInventory, asked: str | None) -> str:
    if asked is not None and asked.lower() not in MODES:
        raise InputError(f"mode must be daily, yearly or duty, not {asked!r}")
    usable = [mode for mode in MODES if inventory.followed(mode)]
    if not usable:
        raise InputError(
            "nothing in the circuit follows a load shape, so every step would be the same.\n"
            "Give loads or DERs a daily, yearly or duty shape. For OpenDSS's own daily shape, add "
            'the command "BatchEdit Load..* daily=default"'
        )
    if asked is None:
        most = max(usable, key=lambda mode: len(inventory.followed(mode)))
        return inventory.left_in if inventory.left_in in usable else most
    if asked.lower() not in usable:
        raise InputError(
            f"nothing in the circuit follows a shape in {asked} mode: use {' or '.join(usable)}"
        )
    return asked.lower()


def _period_seconds(inventory: ShapeInventory, mode: str) -> float:
    daily = set(inventory.follows["daily"].values())
    own = set(inventory.follows[mode].values()) - daily
    period = max(inventory.shapes[name].period_seconds for name in own or daily)
    return max(period, _YEAR_SECONDS) if mode == "yearly" and not own else period


def _delays(script: Script, mode: str) -> bool:
    """As in OpenDSS: in duty mode, unless the script chooses its own control mode."""
    for text, _, _ in reversed(script.commands):
        option, _, value = text.partition("=")
        if option == "set controlmode":
            return value.strip("\"'([{ ").lower().startswith(("t", "m"))
    return mode == "duty"
