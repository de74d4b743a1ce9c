"""Copy the user's own live circuit."""

from dsstools.opendss.live.capture import copy_live

__all__ = ["copy_live"]
