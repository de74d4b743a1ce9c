"""Copy the user's own live circuit."""

from typing import Any

from dsstools.errors import InputError
from dsstools.opendss.script import Limits, Script


def copy_live(dss: Any, *, limits: Limits = Limits()) -> Script:
    """A script that rebuilds the circuit in `dss`, which is left as it was found."""
    raise InputError("copying a live circuit is not available yet")
