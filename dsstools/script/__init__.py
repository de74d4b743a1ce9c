"""Turn a user's script into a flat, screened recipe that any process can run."""

from dsstools.script.api import extend_script, read_script, script_from_text
from dsstools.script.recipe import DEFAULT_LIMITS, Limits, Script

__all__ = ["DEFAULT_LIMITS", "Limits", "Script", "extend_script", "read_script", "script_from_text"]
