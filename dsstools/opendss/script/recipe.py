"""The recipe that rebuilds a circuit, and the limits on running it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Limits:
    """How far a script may go before it is stopped."""

    seconds: float = 600.0
    depth: int = 64
    megabytes: float = 2000.0


@dataclass(frozen=True)
class Script:
    """Screened commands that rebuild a circuit."""

    commands: tuple[str, ...]
    limits: Limits = Limits()

    def extended(self, commands: Sequence[str]) -> "Script":
        """This script, followed by more commands."""
        return replace(self, commands=(*self.commands, *commands))
