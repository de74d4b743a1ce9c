"""Users' tables, and results as folders of files. Nothing here knows of feeders."""

import lazy_loader

# Names are imported on first use, so that reading a script does not wait for pandas.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
