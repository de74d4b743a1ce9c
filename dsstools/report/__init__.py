"""Pictures, and the HTML page."""

import lazy_loader

# `dsstools.plot` is looked up here, before anything has imported it.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["plot"])
