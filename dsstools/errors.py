"""The errors and the warning that dsstools raises."""

import difflib
import inspect
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Self, get_args

_PACKAGE = str(Path(__file__).parent)


class DssToolsError(Exception):
    """The root of every error that dsstools raises on purpose.

    Example:
        >>> import dsstools
        >>> try:
        ...     dsstools.load("no-such-file.dss")
        ... except dsstools.DssToolsError as error:
        ...     print(type(error).__name__, error.exit_status)
        InputError 2
    """

    exit_status = 2


class InputError(DssToolsError):
    """A script, file, name or option cannot be used.

    Example:
        >>> import dsstools
        >>> dsstools.sensitivities(dsstools.load("ieee13"), units="feet")
        Traceback (most recent call last):
        dsstools.errors.InputError: units must be pu or si, not 'feet'
    """


class NoSolutionError(DssToolsError):
    """The circuit has no operating point, or no derivative at the one it has.

    Example:
        >>> import dsstools
        >>> dsstools.power_flow(dsstools.load("ieee13"), max_iterations=2)
        Traceback (most recent call last):
        dsstools.errors.NoSolutionError: ...
    """

    exit_status = 3


class WarningText(str):
    """The words of a warning, with a `code` that says what kind it is and is never reworded."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        warning = super().__new__(cls, text)
        warning.code = code
        return warning

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    def after(self, prefix: str) -> "WarningText":
        """The same warning, with some words before it."""
        return WarningText(self.code, f"{prefix}: {self}")


class FeederWarning(UserWarning):
    """Something was repaired or assumed, or looks wrong. `code` says what kind of thing.

    Example:
        >>> import dsstools
        >>> import warnings
        >>> feeder = dsstools.load("ieee13")
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", dsstools.FeederWarning)
        ...     light = dsstools.update(feeder, load_scale=0.5)
        >>> "out-of-band" in [each.message.code for each in caught]
        True
    """

    @property
    def code(self) -> str:
        """The kind of warning, such as `floating`."""
        return getattr(self.args[0], "code", "") if self.args else ""


class WarningLog:
    """Gathers warnings, in one line for each kind however many items it has."""

    def __init__(self) -> None:
        self._items: dict[tuple[str, str], dict[str, None]] = {}

    def add(self, code: str, words: str, item: str) -> None:
        """Record an item. `words` is the line to show, with `{}` for its items."""
        self._items.setdefault((code, words), {})[item] = None

    def lines(self) -> tuple[WarningText, ...]:
        """The warnings so far."""
        return tuple(
            WarningText(code, words.format(listing(items)))
            for (code, words), items in self._items.items()
        )


def about(names: Collection[object], code: str, words: str, most: int = 4) -> list[WarningText]:
    """The warning `a, b: words`, or none if there are no names."""
    return [WarningText(code, f"{listing(names, most)}: {words}")] if len(names) else []


def warn(texts: Iterable[WarningText]) -> None:
    """Give each text as a `FeederWarning` that points at the caller's own line."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for text in texts:
        warnings.warn(text, FeederWarning, stacklevel=level)


def require_one_of(option: str, value: object, choices: object) -> None:
    """Raise `InputError` unless an option has one of the values of its `Literal`."""
    allowed = get_args(choices)
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{option} must be {' or '.join(allowed)}, not {value!r}")


def listing(names: Iterable[object], most: int = 6) -> str:
    """Join names for a message: `a, b, c and 12 more`."""
    every = [str(name) for name in names]
    rest = len(every) - most
    return ", ".join(every[:most]) + (f" and {rest} more" if rest > 0 else "")


def did_you_mean(name: str, known: Iterable[str] | Mapping[str, str]) -> str:
    """`. Did you mean a or b?`, or nothing. A mapping gives the spelling to show for each name."""
    near = difflib.get_close_matches(name.lower(), sorted(known), n=4)
    shown = [known[each] for each in near] if isinstance(known, Mapping) else near
    return f". Did you mean {' or '.join(shown)}?" if near else ""
