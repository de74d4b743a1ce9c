"""Get a recipe from a master file, from text, or from another recipe and more commands."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dsstools.errors import InputError
from dsstools.script import frequency as base_frequency
from dsstools.script.reader import Reader
from dsstools.script.recipe import DEFAULT_LIMITS, Limits, Script


def read_script(
    master: Path,
    *,
    commands: Sequence[str] = (),
    frequency: float | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> Script:
    """The script in the file `master`, followed by `commands`.

    `frequency`, in hertz, overrides the base frequency that the script sets or assumes.
    """
    if not os.path.isfile(master):  # noqa: PTH113 (Path.is_file raises on a name that is too long)
        raise InputError(f"there is no file {master}")
    folder = master.absolute().parent.resolve()
    reader = Reader(_empty(master.name, folder, frequency, limits))
    reader.read_file(folder / master.name)
    reader.read_commands(commands)
    return reader.script()


def script_from_text(
    text: str,
    *,
    commands: Sequence[str] = (),
    frequency: float | None = None,
    limits: Limits = DEFAULT_LIMITS,
) -> Script:
    """The script in `text`, whose files are relative to the working directory."""
    reader = Reader(_empty("the script", Path.cwd(), frequency, limits))
    reader.read_text(text, "the script")
    reader.read_commands(commands)
    return reader.script()


def extend_script(script: Script, commands: Sequence[str]) -> Script:
    """The script, followed by more commands, which are screened like its own."""
    reader = Reader(script)
    reader.read_commands(commands)
    return reader.script()


def _empty(name: str, folder: Path, frequency: float | None, limits: Limits) -> Script:
    script = Script(name=name, folder=folder, limits=limits)
    if frequency is None:
        return script
    hertz = base_frequency.checked_hz(frequency)
    return replace(script, frequency_hz=hertz, frequency_is_forced=True)
