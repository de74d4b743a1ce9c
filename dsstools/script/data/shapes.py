"""Give shapes and curves their points, and a count of them that fits.

The engine sizes each array by the `npts` that it has at that moment. With none, the shape is empty,
and one that is raised later reads past the array's end.
"""

import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

from dsstools.errors import InputError, WarningLog
from dsstools.script.data.cells import as_engine
from dsstools.script.data.columns import Wanted
from dsstools.script.data.files import DataFile, DataFiles
from dsstools.script.formula import evaluate
from dsstools.script.policy import is_yes
from dsstools.script.recipe import Command
from dsstools.script.syntax import Parameter, expand

# Each class's arrays, with its axis first.
ARRAYS = {
    "loadshape": ("hour", "mult", "qmult"),
    "tshape": ("hour", "temp"),
    "priceshape": ("hour", "price"),
    "xycurve": ("xarray", "yarray"),
    "growthshape": ("year", "mult"),
    "tcc_curve": ("c_array", "t_array"),
}
WHOLE_FILES = {"csvfile": 0, "pqcsvfile": 0, "sngfile": 4, "dblfile": 8}
"""The properties that fill several arrays from a file, and the bytes of a number in it."""

_NAMES_A_CURVE = r"(?:curve|growth|signal|fast|delayed)\w* *= *"
_INTERVALS = ("interval", "minterval", "sinterval")
_COUNTED = (
    "npts-repaired",
    "npts is missing or comes after the values: read the values as if it came first, in {}",
)
_SHORT = "too-few-rows", "used the values that there are, as OpenDSS does, and no more: {}"
_MISCOUNTED = "npts-differs", "OpenDSS drops the values past npts, and takes missing ones as 0: {}"
_MAPPED = (
    "memory-mapping",
    "read {} into memory, so that UseActual gives a snapshot the shape's peak. With "
    "MemoryMapping, OpenDSS gives it Pmax",
)


class FromFile(NamedTuple):
    """A property whose numbers are in a file."""

    name: str
    file: DataFile


Setting = Parameter | FromFile


@dataclass
class _Points:
    """What the engine holds of one shape."""

    label: str
    known: bool
    """False for a shape that we did not see made, whose count is left to the engine."""
    has_axis: bool
    switches: set[str] = field(default_factory=set)
    asked: int | None = None
    held: int = 0
    arrays: dict[str, tuple[int, str]] = field(default_factory=dict)
    """Each array's length, and where it came from."""


class Planned(NamedTuple):
    """A command on a shape, to be written once the whole script is read."""

    head: str
    kind: str
    points: _Points
    settings: list[Setting]
    like: _Points | None


class Shapes:
    """Follows every shape and curve through a script."""

    def __init__(self, data: DataFiles, log: WarningLog, variables: Mapping[str, str]) -> None:
        self._data, self._log, self._variables = data, log, variables
        self._named: dict[str, _Points] = {}
        self._every: list[_Points] = []

    def clear(self) -> None:
        self._named.clear()

    def plan(self, head: str, kind: str, name: str, settings: list[Setting]) -> Planned:
        """Take note of a command. `head` is its verb, and its object if it names one."""
        points, like = self._points(head, kind, name), None
        planned: list[Setting] = []
        for setting in self._in_order(settings, kind, points):
            if isinstance(setting, FromFile):
                setting = self._expect(setting, kind, points)
            else:
                value = expand(setting.value, self._variables)
                if setting.name == "npts" and 0 <= (count := self._number(setting)) < 2**31:
                    setting = Parameter("npts", str(round(count)))
                elif setting.name in _INTERVALS:
                    points.has_axis = self._number(setting) == 0
                elif setting.name == "like":
                    like = self._points("edit", kind, value)
                    points.has_axis = like.has_axis
                elif setting.name in ("memorymapping", "useactual"):
                    points.switches |= {setting.name} if is_yes(value) else set()
                elif value != setting.value and "@" not in value:
                    setting = setting._replace(value=value)
            points.has_axis |= (kind, setting.name) == ("loadshape", "hour")
            if setting.name != "memorymapping":  # The engine misreads text that it maps.
                planned.append(setting)
        if len(points.switches) == 2:
            self._log.add(*_MAPPED, points.label)
        return Planned(head, kind, points, planned, like)

    def write(self, command: Planned) -> str:
        """The text of a command. Commands are written in the order in which they were planned."""
        points, words = command.points, [command.head]
        for setting in command.settings:
            if isinstance(setting, FromFile):
                words += map(str, self._from_file(setting, command.kind, points))
            elif _array(setting.name) in ARRAYS[command.kind]:
                words += map(str, self._inline(setting, points))
            elif setting.name == "npts" and setting.value.isdigit():
                points.asked = int(setting.value)
                if all(points.asked <= length for length, _ in points.arrays.values()):
                    words += map(str, _resize(points, points.asked))
            else:
                words.append(str(setting))
                if setting.name == "like" and (like := command.like):
                    points.known, points.asked, points.held = like.known, like.asked, like.held
                    points.arrays = dict(like.arrays)
        return " ".join(words)

    def check(self) -> None:
        """Refuse a shape that is left with arrays of different lengths."""
        for points in self._every:
            arrays = {k: v for k, v in points.arrays.items() if k != "hour" or points.has_axis}
            if not (arrays and points.known):
                continue
            shortest, longest = (pick(arrays, key=arrays.__getitem__) for pick in (min, max))
            (least, source), (most, _) = arrays[shortest], arrays[longest]
            if least < min(most, points.asked or most):
                raise InputError(
                    f"{source}: the {shortest} of {points.label} ends after {least} values, but "
                    f"its {longest} has {most}"
                )
            if points.asked and least < points.asked:
                words = f"{source} ends {points.label} after {least} of its {points.asked} points"
                self._log.add(*_SHORT, words)

    def require_points(self, commands: Sequence[Command]) -> None:
        """Refuse a curve in use that has `npts` but lacks an array, which would be stray memory."""
        for points in self._named.values():
            kind, _, name = points.label.partition(".")
            missing = [each for each in ARRAYS[kind] if each not in points.arrays]
            if "hour" in ARRAYS[kind] or not (points.known and points.held and missing):
                continue
            use = re.compile(rf"""{_NAMES_A_CURVE}["']?{re.escape(name)}(?![\w.-])""", re.I)
            for text, source, line in commands:
                if use.search(text):
                    raise InputError(
                        f"{source}, line {line}: {points.label} is used, but has no "
                        f"{' or '.join(missing)}. Give its points as {ARRAYS[kind][0]}=[...] "
                        f"{ARRAYS[kind][1]}=[...]"
                    )

    def _points(self, head: str, kind: str, name: str) -> _Points:
        label = f"{kind}.{name.lower()}"
        if head.startswith("batchedit"):
            return self._batch(kind, name)
        if label not in self._named:
            has_axis = ARRAYS[kind][0] != "hour"
            is_new = head.startswith("new") and name.lower() != "default"  # That one is built in.
            self._named[label] = _Points(label, is_new, has_axis)
            self._every.append(self._named[label])
        return self._named[label]

    def _batch(self, kind: str, pattern: str) -> _Points:
        """Shapes that are edited together keep their own counts, and share the first one's axis."""
        alike = [points for label, points in self._named.items() if label.startswith(f"{kind}.")]
        with suppress(re.error, OverflowError, RecursionError):
            alike = [p for p in alike if re.search(pattern, p.label.partition(".")[2], re.I)]
        has_axis = alike[0].has_axis if alike else ARRAYS[kind][0] != "hour"
        return _Points(f"{kind}.{pattern}", False, has_axis)

    def _number(self, setting: Parameter) -> float:
        return evaluate(setting.value, self._variables)

    def _in_order(self, settings: list[Setting], kind: str, points: _Points) -> list[Setting]:
        """Put a late `npts` or `interval=0` before the values that depend on it."""
        names = [_array(setting.name) for setting in settings]
        first = next((k for k, x in enumerate(names) if x in (*ARRAYS[kind], *WHOLE_FILES)), None)
        if first is None or "like" in names[first:]:
            return settings

        def is_late(setting: Setting) -> bool:
            if setting.name == "npts" and "npts" not in names[:first]:
                self._log.add(*_COUNTED, points.label)
                return True
            if isinstance(setting, FromFile):
                return False
            return setting.name in _INTERVALS and self._number(setting) == 0

        return [*settings[:first], *sorted(settings[first:], key=lambda one: not is_late(one))]

    def _expect(self, setting: FromFile, kind: str, points: _Points) -> FromFile:
        file = setting.file
        if setting.name in WHOLE_FILES:
            width = points.has_axis + 1 + (setting.name == "pqcsvfile")
            wanted = Wanted(tuple(range(width)), starts_with_axis=points.has_axis)
        else:
            wanted = file.wanted._replace(starts_with_axis=setting.name == ARRAYS[kind][0])
        self._data.expect(file := file._replace(wanted=wanted))
        return FromFile(setting.name, file)

    def _from_file(self, setting: FromFile, kind: str, points: _Points) -> Iterator[Parameter]:
        (name, file), data = setting, self._data
        arrays = ARRAYS[kind][not file.wanted.starts_with_axis :][: len(file.wanted.columns)]
        arrays = arrays if name in WHOLE_FILES else (_array(name),)
        if file.number_bytes:
            copy, length = data.binary(file)
            length, source = min(length, points.asked or length), data.label(file)
            key = "sngfile" if file.number_bytes == 4 else "dblfile"
            given = [Parameter(name, copy) if name == key else _array_in(name, key, copy)]
        else:
            found = data.columns(file, points.asked)
            length, source = len(found.values[0]), f"{data.label(file)}, row {found.last_row}"
            if name == "csvfile":
                by_row = array("d", chain.from_iterable(zip(*found.values, strict=True)))
                given = [Parameter("dblfile", data.keep(file, by_row.tobytes()))]
            else:
                copies = (data.keep(file, column.tobytes()) for column in found.values)
                given = [_array_in(each, "dblfile", next(copies)) for each in arrays]
        points.arrays |= dict.fromkeys(arrays, (length, source))
        yield from self._counted(points, length)
        yield from given

    def _inline(self, setting: Parameter, points: _Points) -> Iterator[Parameter]:
        length = sum(map(bool, as_engine(setting.value)))
        if points.asked not in (None, length):
            words = f"{points.label} has npts={points.asked} and {length} values in {setting.name}"
            self._log.add(*_MISCOUNTED, words)
        length = length if points.asked is None else points.asked
        points.arrays[_array(setting.name)] = length, "the script"
        yield from self._counted(points, length)
        yield setting

    def _counted(self, points: _Points, length: int) -> list[Parameter]:
        if points.asked is None:
            if not points.known:
                return []
            self._log.add(*_COUNTED, points.label)
        return _resize(points, length) if length != points.held else []


def _resize(points: _Points, count: int) -> list[Parameter]:
    points.held = count
    return [Parameter("npts", str(count))]


def _array(name: str) -> str:
    return "mult" if name == "pmult" else name


def _array_in(name: str, key: str, copy: str) -> Parameter:
    return Parameter(name, f"{key}={copy}", "(")
