"""The circuits that the controllers are studied on."""

import numpy as np

import dsstools
from dsstools.feeder.catalog import bundled_folder

STUDIES = bundled_folder() / "studies"


def with_pv(count: int, kw: float, name: str = "ckt5") -> dsstools.Feeder:
    """A feeder at light load, with a PV system at each of some customers."""
    feeder = dsstools.load(name)
    nodes, branches = feeder.network.nodes, feeder.network.devices.branches
    homes = np.unique(branches.ends[nodes.base_v[branches.ends[:, 0]] < 300, 0])
    commands = [
        f"New PVSystem.pv{k} bus1={nodes.labels[node]} phases=1 kv={nodes.base_v[node] / 1000} "
        f"pmpp={kw} kva={1.1 * kw}"
        for k, node in enumerate(np.random.default_rng(0).choice(homes, count, replace=False))
    ]
    return dsstools.load(name, commands=[*commands, "Set LoadMult=0.3 MaxControlIter=200", "Solve"])


def sunny_synthetic(nodes: int) -> dsstools.Feeder:
    """A synthetic feeder with 16 kW of PV at one home in 14."""
    name = f"synthetic:{nodes}"
    feeder = dsstools.load(name)
    labels, branches = feeder.network.nodes.labels, feeder.network.devices.branches
    single = np.bincount(branches.device)[branches.device] == 1
    homes = np.flatnonzero(single & (branches.base_v < 300))[::14]
    commands = [
        f"New PVSystem.pv{k} bus1={labels[branches.ends[k, 0]]} phases=1 "
        f"kv={branches.base_v[k] / 1000} pmpp=16 kva=17.6"
        for k in homes
    ]
    return dsstools.load(name, commands=[*commands, "Set LoadMult=0.3", "Solve"])
