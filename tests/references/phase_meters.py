"""Meter readings and true voltages straight from OpenDSS, with no part of our model in them."""

import numpy as np
import opendssdirect
import pandas as pd

_DEVICES = ("load", "generator", "pvsystem", "storage")


class MeteredCircuit:
    """A circuit in an engine of its own, whose loads change at random from step to step."""

    def __init__(self, master, *commands, controls=False):
        self.dss = dss = opendssdirect.NewContext()
        dss.Basic.AllowChangeDir(False)
        dss.Basic.AllowEditor(False)
        dss.Text.Commands(
            [f'redirect "{master}"', *commands, "set tolerance=1e-11 maxiterations=300"]
        )
        dss.Text.Command("solve")
        if not controls and dss.RegControls.Count():
            dss.Text.Command("batchedit regcontrol..* enabled=no")
        self.loads = {each.Name(): complex(each.kW(), each.kvar()) for each in dss.Loads}
        self.source_pu, self._nodes = dss.Vsources.PU(), dss.Circuit.AllNodeNames()
        names = map(str.lower, dss.Circuit.AllElementNames())
        self._devices = [name for name in names if name.partition(".")[0] in _DEVICES]

    def play(
        self,
        steps,
        *,
        seed=0,
        variation=0.2,
        var_variation=None,
        source=0.0,
        level=1,
        also=None,
        truth=True,
    ):
        """Readings of each phase of each bus with a device, and the true phasors in pu.

        `level` scales the loads, and may be steps × loads. `also(circuit)` gives further rows.
        """
        dss, random, rows, phasors = self.dss, np.random.default_rng(seed), [], []
        var_variation = variation if var_variation is None else var_variation
        levels = np.broadcast_to(level, (steps, len(self.loads)))
        for time in range(steps):
            for (name, kva), scale in zip(self.loads.items(), levels[time], strict=True):
                size, tilt = random.normal(1, (variation, var_variation)).clip(0.05)
                dss.Loads.Name(name)
                dss.Loads.kW(scale * size * kva.real)
                dss.Loads.kvar(scale * size * tilt * kva.imag)
            if source:
                dss.Vsources.PU(self.source_pu + source * random.normal())
            dss.Solution.SolveSnap()
            assert dss.Solution.Converged()
            self._read_voltages()
            phasors += [self.pu] * truth
            more = also(self) if also else []
            rows += [{"time": time, **row} for row in (*self._bus_rows(), *more)]
        return pd.DataFrame(rows), pd.DataFrame(phasors)

    def element_rows(self, element, terminal=1):
        """The power into a branch, or out of a device or source, and its current, by phase."""
        sign = 1 if element.startswith(("line", "transformer")) else -1
        return [
            {
                "bus": bus,
                "phase": phase,
                "element": element,
                "p_kw": sign * kva.real,
                "q_kvar": sign * kva.imag,
                "i_a": abs(amps),
            }
            for bus, phase, kva, amps in self._conductors(element, terminal)
        ]

    def line_voltage_rows(self, bus):
        """The three voltages between phases."""
        return [
            {
                "bus": bus,
                "phase": a + b,
                "vm_pu": abs(self.pu[f"{bus}.{a}"] - self.pu[f"{bus}.{b}"]) / 3**0.5,
            }
            for a, b in ("12", "23", "31")
        ]

    def _read_voltages(self):
        circuit = self.dss.Circuit
        volts = np.array(circuit.AllBusVolts()).view(complex)
        pu = np.array(circuit.AllBusMagPu()) * np.exp(1j * np.angle(volts))
        self.volts, self.pu = (
            dict(zip(self._nodes, each.tolist(), strict=True)) for each in (volts, pu)
        )

    def _conductors(self, name, terminal=1):
        self.dss.Circuit.SetActiveElement(name)
        element = self.dss.CktElement
        bus, width = element.BusNames()[terminal - 1].partition(".")[0], element.NumConductors()
        own = slice((terminal - 1) * width, terminal * width)
        currents, neutral = (
            np.array(element.Currents()).view(complex),
            self.volts.get(f"{bus}.4", 0),
        )
        for phase, amps in zip(element.NodeOrder()[own], currents[own], strict=True):
            if 1 <= phase <= 3:
                yield (
                    bus,
                    phase,
                    (self.volts[f"{bus}.{phase}"] - neutral) * np.conj(amps) / 1000,
                    amps,
                )

    def _bus_rows(self):
        drawn = {}
        for name in self._devices:
            for bus, phase, kva, _ in self._conductors(name):
                drawn[bus, phase] = drawn.get((bus, phase), 0) + kva
        for (bus, phase), kva in drawn.items():
            vm_pu = abs(self.pu[f"{bus}.{phase}"] - self.pu.get(f"{bus}.4", 0))
            yield {
                "bus": bus,
                "phase": phase,
                "p_kw": -kva.real,
                "q_kvar": -kva.imag,
                "vm_pu": vm_pu,
            }


def noisy(readings, voltage=0.002, power=0.01, seed=1):
    """The readings with Gaussian noise, as a share of each value."""
    random, readings = np.random.default_rng(seed), readings.copy()
    for column, share in {"vm_pu": voltage, "p_kw": power, "q_kvar": power, "i_a": power}.items():
        if column in readings:
            readings[column] *= random.normal(1, share, len(readings))
    return readings
