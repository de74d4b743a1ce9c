"""Read a master file."""

from collections.abc import Sequence
from pathlib import Path

from dsstools.errors import InputError
from dsstools.opendss.script.recipe import Limits, Script


def read_script(
    master: Path,
    *,
    commands: Sequence[str] = (),
    frequency: float | None = None,
    limits: Limits = Limits(),
) -> Script:
    """The script in `master`, followed by `commands`."""
    if not master.is_file():
        raise InputError(f"there is no file {master}")
    text = f'redirect "{master.absolute()}"'
    return script_from_text(text, commands=commands, frequency=frequency, limits=limits)


def script_from_text(
    text: str,
    *,
    commands: Sequence[str] = (),
    frequency: float | None = None,
    limits: Limits = Limits(),
) -> Script:
    """The script in `text`, followed by `commands`."""
    first = f"set defaultbasefrequency={frequency or 60}"
    return Script((first, *text.splitlines(), *commands), limits)
