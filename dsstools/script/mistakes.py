"""Mistakes in a script's text that the engine ignores, and that its circuit no longer shows."""

import re
from collections.abc import Iterator, Sequence

from dsstools.errors import WarningLog
from dsstools.script.data.cells import as_engine
from dsstools.script.formula import evaluate
from dsstools.script.recipe import Command
from dsstools.script.syntax import split

_UNITS = "none mi kft km m ft in cm mm"
_SPELT_OUT = "mile miles meter metre"  # The engine knows these too.

_UNIT = (
    "unknown-unit",
    f"OpenDSS takes an unknown unit as none, and converts nothing ({{}}): use {_UNITS}",
)
_COMMA = (
    "decimal-comma",
    "a comma ends a value, and the digits after it go to the next property ({}): use a point",
)
_MATRIX = "matrix-size", "a matrix does not fit its number of phases: {}"
_TWICE = "bus-twice", "a bus is given twice, and OpenDSS keeps only the last ({})"
CODES = {code for code, _ in (_UNIT, _COMMA, _MATRIX, _TWICE)}

_ODD_UNIT = re.compile(
    rf"""units *= *["']?+(?!(?:{"|".join(f"{_UNITS} {_SPELT_OUT}".split())})\b)[a-z]+"""
)
_SPLIT_NUMBER = re.compile(r"= *-?\d+,\d+(?![^ \t\n])")
_SAME_BUS = re.compile(r"(bus[12]) *=(?=.*[ \t,]\1 *=)")
_ORDINALS = "first second third fourth fifth sixth".split()  # noqa: SIM905
_WITH_MATRICES = re.compile(r'new (?:object=)?"?((linecode|line|reactor|capacitor)\.[^\s",]+)')


def note_mistakes(commands: Sequence[Command], log: WarningLog) -> None:
    """Warn of each mistake. The whole text is searched at once, as it seldom has any."""
    lines = [text.partition("!")[0].partition("//")[0].lower() for text, _, _ in commands]
    whole = "\n".join(lines)
    for pattern, warning in ((_ODD_UNIT, _UNIT), (_SPLIT_NUMBER, _COMMA), (_SAME_BUS, _TWICE)):
        if pattern.search(whole):
            for line, (_, source, number) in zip(lines, commands, strict=True):
                if found := pattern.search(line):
                    name = re.split(r"[\s,]", line[: found.start()].rstrip())[-1][-20:]
                    typed = name + found[0] if pattern is _SPLIT_NUMBER else found[0]
                    log.add(*warning, f"{typed[:40]} in {source}, line {number}")
    if "matrix" in whole:
        for definition in re.split(r"\n(?!~)", whole):
            if "matrix" in definition and (found := _WITH_MATRICES.match(definition)):
                for fault in _misfits(found[2], definition):
                    log.add(*_MATRIX, f"{found[1]} {fault}")
                    break


def _misfits(kind: str, definition: str) -> Iterator[str]:
    """What is wrong with the matrices of one new object. Each takes the phases set so far."""
    count = "nphases" if kind == "linecode" else "phases"
    phases, has_matrix = 3.0, False
    for name, value, _ in (one for line in definition.split("\n") for one in split(line)[1:]):
        if name and count.startswith(name):
            if has_matrix and evaluate(value) != phases:
                yield f"sets {count} after its matrices, which discards them"
            phases = evaluate(value)
        elif (not name and value[0].isdigit()) or name.startswith(("li", "ge", "sp")):
            return  # The phases may come from a value with no name, or from another object.
        elif name[1:] == "matrix" and "@" not in value and 0 < phases < 1e3:
            has_matrix, order = True, round(phases)
            rows = [sum(map(bool, as_engine(row))) for row in value.split("|") if row.strip()]
            if len(rows) > order:
                row = _ORDINALS[order] if order < len(_ORDINALS) else "last"
                lost = f"the {row} row is" if len(rows) == order + 1 else "the rest are"
                yield f"has {len(rows)} rows in {name} for {count}={order}, so {lost} dropped"
            elif len(rows) < order or any(size <= k for k, size in enumerate(rows)):
                yield f"has too few values in {name} for {count}={order}, so the rest are 0"
