"""Describe the public interface. Run it on a release to record that: `python interface.py`."""

import dataclasses
import inspect
import json
import typing

import typer

import dsstools
from dsstools.cli.app import build_app

# What the first release's docstrings mark as internal.
INTERNAL = {"Feeder": {"equations", "provenance", "network", "point", "script", "passing"}}


def parameters(function):
    """`name=default` for each parameter, with `*` before one that is given by keyword only."""
    marks = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [
        marks.get(each.kind, "") + each.name + default(each.default)
        for each in inspect.signature(function).parameters.values()
    ]


def default(value):
    if value is inspect.Parameter.empty:
        return ""
    return "=..." if dataclasses.is_dataclass(value) else f"={value!r}"


def members(owner):
    names = {name for name in dir(owner) if not name.startswith("_")}
    if dataclasses.is_dataclass(owner):
        names |= {each.name for each in dataclasses.fields(owner) if not each.name.startswith("_")}
    return sorted(names - INTERNAL.get(owner.__name__, set()))


def describe():
    """Each public name, with what a program may give it."""
    found = {
        f"plot.{name}": parameters(getattr(dsstools.plot, name)) for name in dsstools.plot.__all__
    }
    for name in dsstools.__all__:
        value = getattr(dsstools, name)
        found[name] = parameters(value) if inspect.isfunction(value) else []
        if name in ("Limits", "Estimator", "Simulator"):
            found[name] = parameters(value)
        if inspect.isclass(value) and not issubclass(value, BaseException):
            for member in members(value):
                method = getattr(value, member, None)
                found[f"{name}.{member}"] = (
                    parameters(method) if inspect.isroutine(method) and callable(method) else []
                )
    for name, command in typing.cast(
        typing.Any, typer.main.get_command(build_app())
    ).commands.items():
        found[f"$ {name}"] = [
            f"*{word}={each.default!r}" if word.startswith("-") else f"{word}={each.default!r}"
            for each in command.params
            for word in (*each.opts, *each.secondary_opts)
        ]
    return found


if __name__ == "__main__":
    lines = (f"  {json.dumps(name)}: {json.dumps(given)}" for name, given in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
