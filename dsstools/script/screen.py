"""Rewrite one command at a time, so that it changes the circuit and nothing else."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from dsstools.errors import InputError, WarningLog
from dsstools.script import policy
from dsstools.script.syntax import Parameter, expand, join, named, split
from dsstools.script.vocabulary import PROPERTIES

SKIPPED = "skipped-output", "skipped what writes files, opens windows or starts programs: {}"


@dataclass
class Screen:
    """Follows which object the engine has active, and screens what is set on it.

    `copy(typed, binary)` gives the name under which the engine will find a data file.
    """

    log: WarningLog
    copy: Callable[[str, bool], str]
    variables: dict[str, str] = field(default_factory=dict)
    kind: str = ""
    name: str = ""
    active: bool = False
    """Whether the engine is sure to apply a `~` to this object: solving and the like move on."""

    def aim(self, target: str) -> Parameter:
        """Follow a command to the object `class.name`, or `name` in the present class."""
        kind, dot, name = expand(target, self.variables).partition(".")
        if not dot:
            kind, name = self.kind, kind
        self.kind, self.name = kind.lower(), expand(name, self.variables)
        return Parameter("", f"{self.kind}.{self.name}")

    def define(self, verb: str, parameters: list[Parameter]) -> str:
        """A `New`, `Edit` or `BatchEdit`."""
        if not parameters or not "object".startswith(parameters[0].name.lower()[:6]):
            raise InputError(f"{verb.title()} must be followed by an object, as in Line.name")
        target = self.aim(parameters[0].value)
        if self.kind == "circuit":  # The engine builds the names of its own files from this one.
            target = Parameter("", re.sub(r"[/\\:]", "_", target.value))
            self.kind, self.name = "vsource", "source"
        self.active = verb == "new"  # An edit of a missing object leaves another one active.
        command = join(verb, [target, *self._properties(parameters[1:])])
        if verb == "batchedit":
            self.name = ""
        return command

    def proceed(self, parameters: list[Parameter]) -> Iterator[str]:
        """More properties for the same object."""
        if not (self.kind and self.name):
            raise InputError("this line continues a definition, but none comes before it")
        if not self.active:
            yield join("select", [Parameter("", f"{self.kind}.{self.name}")])
            self.active = True
        yield join("~", self._properties(parameters))

    def assign(self, parameters: list[Parameter]) -> Iterator[str]:
        """`class.name.property=value`, in which the class or both may be left out."""
        *target, name = parameters[0].name.split(".", 2)
        if target:
            self.aim(".".join(target))
            self.active = False
        yield from self.proceed([parameters[0]._replace(name=name), *parameters[1:]])

    def with_files(self, parameter: Parameter) -> Parameter:
        """Point an array such as `(file=shape.csv column=2)` at the copy of its file."""
        value = expand(parameter.value, self.variables)
        inner = split(value) if "=" in value else []
        key = inner[0].name.lower() if inner else ""
        binary = bool(key) and ("sngfile".startswith(key[:7]) or "dblfile".startswith(key[:7]))
        if key != "file" and not binary:
            return parameter
        copy = self.copy(expand(inner[0].value, self.variables), binary)
        return Parameter(parameter.name, join(f"{key}={copy}", inner[1:]), "(")

    def _properties(self, parameters: list[Parameter]) -> list[Parameter]:
        if self.kind not in PROPERTIES:
            return [self.with_files(parameter) for parameter in parameters]
        kept = []
        for parameter in named(parameters, PROPERTIES[self.kind]):
            name, value = parameter.name, expand(parameter.value, self.variables)
            if name in policy.LIBRARY_PROPERTIES:
                if value.lower() != "none":
                    raise InputError(
                        f"{self.kind}.{self.name.lower()} would load the native library "
                        f'"{value}" ({name}), which dsstools never does. Use a built-in model'
                    )
            elif policy.writes(name, value):
                self.log.add(*SKIPPED, f"{name}={value}")
            elif name in policy.TEXT_FILE_PROPERTIES or name in policy.BINARY_FILE_PROPERTIES:
                kept.append(
                    Parameter(name, self.copy(value, name in policy.BINARY_FILE_PROPERTIES))
                )
            elif name == "points":
                kept += _as_two_arrays(value, counted=any(one.name == "npts" for one in kept))
            elif name:
                kept.append(self.with_files(parameter))
            else:
                raise InputError(f'{self.kind}.{self.name.lower()} has no property for "{value}"')
        return kept


def _as_two_arrays(points: str, *, counted: bool) -> list[Parameter]:
    """An XYCurve's `points` in other words, since that property always crashes this engine."""
    numbers = split(points)
    if len(numbers) % 2 or any(number.name for number in numbers):
        raise InputError("an XYCurve's points must be pairs of numbers")
    arrays = [
        Parameter(name, " ".join(map(str, numbers[first::2])), "[")
        for first, name in enumerate(("xarray", "yarray"))
    ]
    return arrays if counted else [Parameter("npts", str(len(numbers) // 2)), *arrays]
