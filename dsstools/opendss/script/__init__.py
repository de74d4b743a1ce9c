"""Turn a user's script into a flat, screened recipe that any process can run."""

from dsstools.opendss.script.reader import read_script, script_from_text
from dsstools.opendss.script.recipe import DEFAULT_LIMITS, Limits, Script

__all__ = ["DEFAULT_LIMITS", "Limits", "Script", "read_script", "script_from_text"]
