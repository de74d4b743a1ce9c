"""What each unit's name means, in SI units. The model's own factors are never used."""

import math

from dsstools.errors import InputError

_PER_UNIT = math.nan  # The engine's base at each site stands in for it.
_VOLTS = {"V": 1.0, "pu": _PER_UNIT}
_WATTS = {"W": 1.0, "kW": 1e3}
_VARS = {"var": 1.0, "kvar": 1e3}

_UNITS = {
    **dict.fromkeys(("vm", "vln", "vll", "vsource", "vphase"), _VOLTS),
    **dict.fromkeys(("p", "pbus", "ppair", "pset", "pflow", "psource", "loss"), _WATTS),
    **dict.fromkeys(("q", "qbus", "qpair", "qset", "qflow", "qsource"), _VARS),
    "va": {"rad": 1.0, "deg": math.pi / 180},
    "vuf": {"1": 1.0, "%": 0.01},
    "im": {"A": 1.0},
    "tap": {"step": 1.0},
}


def si_size(quantity: str, unit: str) -> float | None:
    """The SI units in one of a quantity's unit, or None for `pu`."""
    if unit not in _UNITS[quantity]:
        raise InputError(f"{quantity} is in {' or '.join(_UNITS[quantity])}, and not in {unit!r}")
    return None if unit == "pu" else _UNITS[quantity][unit]
