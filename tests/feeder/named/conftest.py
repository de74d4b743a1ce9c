"""Run named feeders in the bare engine."""

import numpy as np
import opendssdirect
import pytest

from dsstools.feeder.catalog import locate


@pytest.fixture(scope="session")
def run():
    """Run a feeder, and give the engine. It holds that circuit until the next call."""
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    dss = opendssdirect.NewContext()

    def run(feeder, *commands):
        found = locate(feeder)
        dss.Text.Commands(found.text or f'Redirect "{found.master}"')
        for command in (*found.commands, *commands):
            dss.Text.Command(command)
        return dss

    yield run
    dss.Basic.ClearAll()


@pytest.fixture(scope="session")
def unplaced():
    """The buses of a circuit that have no coordinates."""

    def unplaced(dss):
        for name in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(name)
            if not dss.Bus.Coorddefined():
                yield name

    return lambda dss: list(unplaced(dss))


@pytest.fixture(scope="session")
def volts():
    """The phasor of each node, by name."""
    return lambda dss: dict(
        zip(
            dss.Circuit.AllNodeNames(),
            np.array(dss.Circuit.AllBusVolts()).view(complex),
            strict=True,
        )
    )
