"""How far two feeders' voltages are apart."""

import numpy as np


def apart_pu(ours, theirs):
    assert list(ours.network.nodes.labels) == list(theirs.network.nodes.labels)
    return np.abs((ours.point.voltage - theirs.point.voltage) / ours.network.nodes.base_v).max()
