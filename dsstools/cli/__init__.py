"""The `dsstools` command."""

from dsstools.cli.app import main

__all__ = ["main"]
