"""A feeder in OpenDSS, as the thing under control."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dsstools.control import commands
from dsstools.control.problem import Resources
from dsstools.errors import InputError, listing
from dsstools.extract.ders import Der
from dsstools.feeder.feeder import Feeder
from dsstools.feeder.loading import read_session, run_script
from dsstools.feeder.names import listed
from dsstools.feeder.replay import changes_in
from dsstools.limits import Watched, still_there
from dsstools.model.algebra import GROUND, Reals
from dsstools.model.network import freeze
from dsstools.opendss.driver.driver import Driver
from dsstools.opendss.driver.edits import run_commands
from dsstools.opendss.reading.ders import read_ders
from dsstools.script import extend_script
from dsstools.sensitivity import sites
from dsstools.sensitivity.request import linearise
from dsstools.sensitivity.selection import Selection, select, select_taps

_INPUTS = ("pset", "qset", "tap")
_HEADER = "! Set points from dsstools. Redirect this file after the feeder's master file."
_UNCHANGED = "! No set point changes, and the local controls stay on."


class Plant:
    """The DERs and taps of a driver's circuit. Those that are not chosen are held as they are."""

    def __init__(
        self, feeder: Feeder, driver: Driver, *, ders: Selection, taps: Selection, per_phase: bool
    ) -> None:
        if feeder.conditions["loads_as_admittances"]:
            raise InputError(
                "the circuit is solved with every load and DER as an admittance, so none follows a "
                'set point. Add the command "Set LoadModel=PowerFlow"'
            )
        self.feeder, self._driver = feeder, driver
        self._in_time = feeder.conditions["mode"] not in ("snap", "direct")
        self._inventory = driver.call(read_ders, _powers(feeder))
        self.warnings = self._inventory.warnings
        self._setup = list(commands.take_over(self._inventory))
        self._is_set_up = False

        chosen = _chosen_ders(feeder, ders)
        self._held = [der for der in self._inventory.ders if der.name not in chosen or der.kva <= 0]
        self._whole = [der for der in self._inventory.ders if der.name in chosen and der.kva > 0]
        parted = [(der, self._parts(der) if per_phase else [der]) for der in self._whole]
        self.ders = [part for _, parts in parted for part in parts]
        self._parents = [der for der, parts in parted for _ in parts]

        network = feeder.network
        self.taps = select_taps(network, sites.taps(network, feeder.point), taps).index
        if taps is None:
            locked = np.isin(network.regulators.names, self._inventory.locked)
            self.taps = np.setdiff1d(self.taps, network.regulators.tap[locked])
        self.der_names = np.array([der.name for der in self.ders], dtype=object)
        self.tap_names = network.taps.labels[self.taps]
        # A tap's usual label can change once its regulator is off, and this one cannot.
        owners = network.elements.names[network.taps.element[self.taps]]
        self._windings = [
            f"{a}:{b}" for a, b in zip(owners, network.taps.winding[self.taps], strict=True)
        ]
        self.tap_positions = network.taps.position[self.taps]
        self.resources = self._resources()

    def apply(self, x: Reals) -> Feeder:
        """The feeder that OpenDSS solves at a setting, with the local controls off."""
        setup, self._is_set_up = [] if self._is_set_up else self._setup, True
        self._driver.apply(partial(run_commands, commands=[*setup, *self._edits(x, every=True)]))
        hold = self.feeder.conditions["hold_unsupported"]
        return read_session(self._driver, self.feeder.name, hold_unsupported=hold)

    def first(self) -> Feeder:
        """The feeder at the starting setting, with every unit of `ders` in it."""
        return self.apply(self.resources.start) if self.ders != self._whole else self.feeder

    def replay(self, x: Reals) -> tuple[str, Feeder]:
        """The script that holds a setting, and what a fresh engine makes of it."""
        script, in_time = self._driver.script, self._in_time
        prepare = list(commands.prepare(self._inventory, script, in_time=in_time))
        solve = commands.solve(in_time=in_time)
        if np.array_equal(x, self.resources.start):
            return _text([_UNCHANGED, *changes_in(script), *prepare, *solve]), self.feeder
        # A cold start, since the master's own solve may have failed.
        lines = [*prepare, *self._setup, *self._edits(x, every=False), "Init", *solve]
        hold = self.feeder.conditions["hold_unsupported"]
        after = run_script(extend_script(script, lines), self.feeder.name, hold_unsupported=hold)
        return _text([*changes_in(script), *lines]), after

    def setting(self, feeder: Feeder) -> Reals:
        """The setting that OpenDSS really holds."""
        powers, taps = _powers(feeder), feeder.network.taps
        power = np.array([powers.get(der.name, der.power) for der in self.ders], complex)
        steps = taps.position[self.taps]
        return np.r_[power.real, power.imag, np.round(steps - self.tap_positions)]

    def linearise(self, feeder: Feeder, watched: Watched) -> tuple[Reals, Reals, Reals]:
        """What `watched` reads at a state, its slopes by the setting, and the sideways slopes."""
        linear = linearise(feeder, of="loss", wrt=_INPUTS, taps=self._windings, controls="frozen")
        linear = replace(linear, outputs=watched.outputs(linear.equations))
        units = still_there(linear.inputs["pset"].sites, self.der_names)
        matrices = linear.columns({"pset": units, "qset": units, "tap": np.arange(len(self.taps))})
        slope = np.block([[matrices[f"d{of}_d{wrt}"] for wrt in _INPUTS] for of in linear.outputs])
        slope[len(watched.voltages) :] /= np.tile(watched.rating_a, 2)[:, None]
        value = watched.read(linear.equations)
        return value, slope[: len(value)], slope[len(value) :]

    def _edits(self, x: Reals, *, every: bool) -> Iterator[str]:
        p, q, steps = self.resources.split(x)
        powers = [*(p + 1j * q), *(der.power for der in self._held)]
        for k, (der, power) in enumerate(zip([*self.ders, *self._held], powers, strict=True)):
            if der.driven or der.row is None or power != der.power or (every and k < len(p)):
                yield from commands.set_power(der, power, in_time=self._in_time)
        taps, ratio = self.feeder.network.taps, self.feeder.network.taps.ratio.copy()
        ratio[self.taps] += steps * taps.step[self.taps]
        for k in np.union1d(self.taps, np.flatnonzero(taps.regulated)):
            element = self.feeder.network.elements.names[taps.element[k]]
            yield commands.set_tap(element, taps.winding[k], ratio[k])

    def _parts(self, der: Der) -> list[Der]:
        nodes, devices = self.feeder.network.nodes, self.feeder.network.devices
        k = int(np.flatnonzero(devices.names == der.name)[0])
        own = np.flatnonzero(devices.branches.device == k)
        if len(own) == 1:
            return [der]
        bus = self.feeder.network.buses.names[nodes.bus[devices.nodes[k].max()]]
        ends = devices.branches.ends[own]
        terminals = [f"{bus}.{a}.{b}" for a, b in np.where(ends == GROUND, 0, nodes.number[ends])]
        kv = devices.branches.base_v[own[0]] / 1000
        parts, replacing = commands.split(der, terminals, kv, devices.band[k])
        self._setup += replacing
        return parts

    def _resources(self) -> Resources:
        taps, k = self.feeder.network.taps, self.taps
        down = np.ceil((taps.lowest[k] - taps.ratio[k]) / taps.step[k] - 1e-6)
        up = np.floor((taps.highest[k] - taps.ratio[k]) / taps.step[k] + 1e-6)
        power = np.array([der.power for der in self.ders], complex)
        p = np.reshape([der.p_range for der in self.ders], (-1, 2))
        q = np.reshape([der.q_range for der in self.ders], (-1, 2))
        start = np.r_[power.real, power.imag, np.zeros(len(k))]
        kinds = np.array([der.kind for der in self._parents], dtype=object)
        # What a local control holds back is curtailed by us once we have switched it off.
        freed = (kinds == "pvsystem") & np.array([der.driven for der in self.ders], bool)
        return Resources(
            start=start,
            lowest=np.minimum(np.r_[p[:, 0], q[:, 0], down], start),
            highest=np.maximum(np.r_[p[:, 1], q[:, 1], up], start),
            kva=np.maximum([der.kva for der in self.ders], np.abs(power)),
            wanted_kw=np.where(freed, p[:, 1], power.real),
            full_vars_kw=np.array([der.full_vars_kw for der in self.ders]),
            is_storage=kinds == "storage",
        )


def _text(lines: list[str]) -> str:
    return "\n".join([_HEADER, *lines, ""])


def _powers(feeder: Feeder) -> dict[str, complex]:
    """The kVA that each DER is asked for, after its own control."""
    devices, power = feeder.network.devices, freeze(feeder.network, feeder.point)[1].power / 1000
    return dict(zip(devices.names[devices.is_der], power[devices.is_der].tolist(), strict=True))


def _chosen_ders(feeder: Feeder, selection: Selection) -> set[str]:
    devices = feeder.network.devices
    if selection is None:
        return set(devices.names)
    if not (names := listed(selection)):
        return set()
    every = sites.devices(feeder.network, feeder.point)
    chosen = select(feeder, {"devices": every}, names)["devices"]
    if not devices.is_der[chosen.index].any():
        raise InputError(f"there is no PV system, storage or generator among {listing(names)}")
    return set(chosen.labels)
