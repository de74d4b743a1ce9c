"""A feeder in OpenDSS, as the thing under control."""

from collections.abc import Iterator

import numpy as np

from dsstools.control.problem import Resources
from dsstools.errors import InputError, listing
from dsstools.feeder.feeder import Feeder
from dsstools.feeder.loading import read_session, run_script
from dsstools.model.algebra import GROUND, Reals
from dsstools.model.network import freeze
from dsstools.opendss import dispatch, dispatch_script
from dsstools.opendss.dispatch import Der
from dsstools.opendss.session import Session
from dsstools.sensitivity import sites
from dsstools.sensitivity.quantity import listed
from dsstools.sensitivity.selection import Selection, select, select_taps

_HEADER = "! Set points from dsstools. Redirect this file after the feeder's master file."
_UNCHANGED = "! No set point changes, and the local controls stay on."


class Plant:
    """The DERs and taps of a session's circuit. Those that are not chosen are held as they are."""

    def __init__(
        self, feeder: Feeder, session: Session, *, ders: Selection, taps: Selection, per_phase: bool
    ) -> None:
        if feeder.conditions["loads_as_admittances"]:
            raise InputError(
                "the circuit is solved with every load and DER as an admittance, so none follows a "
                'set point. Add the command "Set LoadModel=PowerFlow"'
            )
        self.feeder, self._session = feeder, session
        self._in_time = feeder.conditions["mode"] not in ("snap", "direct")
        self._survey = session.call(dispatch.survey, _powers(feeder))
        self.notes = self._survey.notes
        self._setup = list(dispatch_script.take_over(self._survey))
        self._is_set_up = False

        chosen = _chosen_ders(feeder, ders)
        self._held = [der for der in self._survey.ders if der.name not in chosen or der.kva <= 0]
        self._whole = [der for der in self._survey.ders if der.name in chosen and der.kva > 0]
        parted = [(der, self._parts(der) if per_phase else [der]) for der in self._whole]
        self.ders = [part for _, parts in parted for part in parts]
        self._parents = [der for der, parts in parted for _ in parts]

        network = feeder.network
        self.taps = select_taps(network, sites.taps(network, feeder.point), taps).index
        if taps is None:
            locked = np.isin(network.regulators.names, self._survey.locked)
            self.taps = np.setdiff1d(self.taps, network.regulators.tap[locked])
        self.der_names = np.array([der.name for der in self.ders], dtype=object)
        self.tap_names = network.taps.labels[self.taps]
        self.tap_positions = network.taps.position[self.taps]
        self.resources = self._resources()

    def apply(self, x: Reals) -> Feeder:
        """The feeder that OpenDSS solves at a setting, with the local controls off."""
        setup, self._is_set_up = [] if self._is_set_up else self._setup, True
        self._session.call(dispatch.apply, [*setup, *self._edits(x, every=True)])
        hold = self.feeder.conditions["hold_unsupported"]
        return read_session(self._session, self.feeder.name, hold_unsupported=hold)

    def first(self) -> Feeder:
        """The feeder at the starting setting, with every unit of `ders` in it."""
        return self.apply(self.resources.start) if self.ders != self._whole else self.feeder

    def replay(self, x: Reals) -> tuple[str, Feeder]:
        """The script that holds a setting, and what a fresh engine makes of it."""
        script, in_time = self._session.script, self._in_time
        prepare = list(dispatch_script.prepare(self._survey, script, in_time=in_time))
        solve = dispatch_script.solve(in_time=in_time)
        if np.array_equal(x, self.resources.start):
            return _text([_UNCHANGED, *prepare, *solve]), self.feeder
        # A cold start, since the master's own solve may have failed.
        lines = [*prepare, *self._setup, *self._edits(x, every=False), "Init", *solve]
        hold = self.feeder.conditions["hold_unsupported"]
        after = run_script(script.extended(lines), self.feeder.name, hold_unsupported=hold)
        return _text(lines), after

    def setting(self, feeder: Feeder) -> Reals:
        """The setting that OpenDSS really holds."""
        powers, taps = _powers(feeder), feeder.network.taps
        power = np.array([powers.get(der.name, der.power) for der in self.ders], complex)
        steps = taps.position[self.taps]
        return np.r_[power.real, power.imag, np.round(steps - self.tap_positions)]

    def _edits(self, x: Reals, *, every: bool) -> Iterator[str]:
        p, q, steps = self.resources.split(x)
        powers = [*(p + 1j * q), *(der.power for der in self._held)]
        for k, (der, power) in enumerate(zip([*self.ders, *self._held], powers, strict=True)):
            if der.driven or der.row is None or power != der.power or (every and k < len(p)):
                yield from dispatch_script.set_power(der, power, in_time=self._in_time)
        taps, ratio = self.feeder.network.taps, self.feeder.network.taps.ratio.copy()
        ratio[self.taps] += steps * taps.step[self.taps]
        for k in np.union1d(self.taps, np.flatnonzero(taps.regulated)):
            element = self.feeder.network.elements.names[taps.element[k]]
            yield dispatch_script.set_tap(element, taps.winding[k], ratio[k])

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
        parts, commands = dispatch_script.split(der, terminals, kv, devices.band[k])
        self._setup += commands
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
