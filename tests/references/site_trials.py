"""Try a unit at every bus in OpenDSS itself, as a user's own loop would."""

import numpy as np
import opendssdirect
import pandas as pd

from dsstools.feeder.catalog import locate


def engine_at(name, feeder, commands=(), tolerance=1e-8):
    """OpenDSS in this process, at a named feeder's operating point, with its controls off."""
    location = locate(name)
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    dss = opendssdirect.NewContext()
    tight = f"Set Tolerance={tolerance} MaxIterations=500 MaxControlIter=500"
    for command in (f'Redirect "{location.master}"', *location.commands, *commands, tight, "Solve"):
        dss.Text.Command(command)
    dss.Text.Command("Set ControlMode=Off")
    for transformer, tap in feeder.taps.iterrows():
        dss.Text.Command(f"Edit Transformer.{transformer} wdg={tap.winding:.0f} tap={tap.ratio}")
    return dss


def try_all(dss, buses, kw, kvar, *, voltages=True):
    """The losses, and the lowest voltage, with a three-phase unit at each bus in turn.

    An idle load waits at every bus. That is the engine's fastest way, since Y is built only once.
    """
    idle = "kW=0 kvar=0 status=fixed vlowpu=0 vminpu=0 vmaxpu=9"
    for k, bus in enumerate(buses):
        dss.Circuit.SetActiveBus(bus)
        dss.Text.Command(f"New Load.site{k} bus1={bus} kV={3**0.5 * dss.Bus.kVBase()} {idle}")
    dss.Solution.SolveSnap()
    rows = {}
    for k, bus in enumerate(buses):
        _set(dss, k, kw, kvar)
        dss.Solution.SolveSnap()
        assert dss.Solution.Converged(), bus
        lowest = np.min(dss.Circuit.AllBusMagPu()) if voltages else np.nan
        rows[bus] = dss.Circuit.Losses()[0] / 1000, lowest
        _set(dss, k, 0, 0)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["loss_kw", "vmin_pu"])


def _set(dss, k, kw, kvar):
    dss.Loads.Name(f"site{k}")
    dss.Loads.kW(-kw)
    dss.Loads.kvar(-kvar)
