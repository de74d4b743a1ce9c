"""Exact, labelled sensitivities of OpenDSS feeders.

    feeder = dsstools.load("Master.dss")
    result = dsstools.sensitivities(feeder)
    result.dvm_dp

The names in `__all__` are the public interface. The subpackages are internal.
"""

import lazy_loader

# Each name is imported on first use, from where __init__.pyi says, so that `--help` is quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
