"""The errors and the warning that dsstools raises."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class DssToolsError(Exception):
    """The root of every error that dsstools raises on purpose."""

    exit_status = 2


class InputError(DssToolsError):
    """A script, file, name or option cannot be used."""


class NoSolutionError(DssToolsError):
    """The circuit has no operating point, or no derivative at the one it has."""

    exit_status = 3


class FeederWarning(UserWarning):
    """Something was repaired or assumed, or looks wrong."""


def warn(notes: Iterable[str]) -> None:
    """Give each note as a `FeederWarning` that points at the caller's own line."""

    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for note in notes:
        warnings.warn(note, FeederWarning, stacklevel=level)


def require_one_of(option: str, value: object, *allowed: str) -> None:
    """Raise `InputError` unless an option has one of its values."""
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{option} must be {' or '.join(allowed)}, not {value!r}")


def listing(names: Iterable[object], most: int = 6) -> str:
    """Join names for a message: `a, b, c and 12 more`."""
    every = [str(name) for name in names]
    rest = len(every) - most
    return ", ".join(every[:most]) + (f" and {rest} more" if rest > 0 else "")
