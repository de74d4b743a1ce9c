"""The base frequency at which a script was meant to start.

OpenDSS on Windows remembers `DefaultBaseFrequency` from one run to the next. A script that sets
it after `New Circuit` therefore works there, while a fresh engine builds a 60 Hz source, solves
at 50 Hz and finds 0 V everywhere. So the engine starts at the frequency that the script leaves.
"""

import math

from dsstools.errors import InputError, WarningLog
from dsstools.script.recipe import Script

OPTIONS = ("defaultbasefrequency", "basefrequency")
_LOWEST_HZ, _HIGHEST_HZ = 0.001, 1e6


def checked_hz(value: float | str) -> float:
    """A frequency as a number."""
    try:
        hertz = float(value)
    except ValueError:
        hertz = math.nan
    if not _LOWEST_HZ <= hertz <= _HIGHEST_HZ:
        raise InputError(
            f"the base frequency must be a number of hertz from {_LOWEST_HZ:g} to "
            f"{_HIGHEST_HZ:,.0f}, not {value}"
        )
    return hertz


class Frequency:
    """Watches the options that set the base frequency."""

    def __init__(self, script: Script, log: WarningLog) -> None:
        self._script, self._log = script, log
        self._late_hz: float | None = None
        self._set_early = False
        self.source_has_its_own = False

    def see(self, option: str, value: float | str, *, late: bool) -> float:
        """Take note of an option, and give the value that it should be set to."""
        hertz = checked_hz(value)
        if self._script.frequency_is_forced:
            if hertz != self._script.frequency_hz:
                words = f"used {self._script.frequency_hz:g} Hz, as asked, for the script's {{}}"
                self._log.add("frequency-forced", words, f"{hertz:g} Hz")
            return self._script.frequency_hz
        if not late:
            self._set_early = True
        elif option == "defaultbasefrequency" or not self.source_has_its_own:
            self._late_hz = hertz
        return hertz

    def starting_hz(self) -> float:
        """The frequency to start at, once the whole script is read."""
        if self._set_early or self._late_hz in (None, self._script.frequency_hz):
            return self._script.frequency_hz
        words = "the script sets its base frequency after New Circuit: used {} from the start"
        self._log.add("frequency-late", words, f"{self._late_hz:g} Hz")
        return self._late_hz or self._script.frequency_hz
