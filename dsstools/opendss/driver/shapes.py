"""Have the engine look up its shapes, with no solve. This runs in the engine's process."""

from typing import Any

import numpy as np

from dsstools.model.algebra import Complexes, Reals
from dsstools.opendss.driver.clock import set_time
from dsstools.opendss.live.powers import DeviceList, PowerReader


def look_up_shapes(dss: Any, devices: DeviceList, seconds: Reals) -> Complexes:
    """The power asked of each device at each time, in the present mode: times × devices."""
    reader, power = PowerReader(dss, devices), np.empty((len(seconds), len(devices.names)), complex)
    for k, time in enumerate(seconds.tolist()):
        set_time(dss, time)
        dss.YMatrix.LoadsNeedUpdating(True)
        dss.YMatrix.GetPCInjCurr()  # The first part of an iteration: each device finds its power.
        power[k] = reader.read()[1]
    return power
