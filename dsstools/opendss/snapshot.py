"""Copy a solved circuit out of the engine as plain arrays. This runs in the engine's process."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsstools.opendss.batch import Batch, numbers_in, read_buses

DELIVERY = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault", "gictransformer")
SOURCES = ("vsource", "isource")
DEVICES = ("load", "generator", "pvsystem", "storage", "indmach012")
UNMODELLED = ("upfc", "vccs", "vsconverter", "gicline", "gicsource")
WIRED = (*DELIVERY, *SOURCES, *DEVICES, *UNMODELLED)
CONTROLS = ("regcontrol", "capcontrol", "invcontrol", "expcontrol")
DISPATCHERS = ("storagecontroller", "gendispatcher", "espvlcontrol")

_DEVICE = "kV #conn "
_DER = _DEVICE + "kvar kVA Vminpu Vmaxpu #model #Balanced "
_INVERTER = (
    _DER + "pf kvarMax kvarMaxAbs %PminNoVars %PminkvarMax %CutIn #LimitCurrent #ControlMode "
    "#WattPriority #VarFollowInverter "
)
# What to read of each class. See `Batch.read` for the marks.
_PROPERTIES = {
    "line": "NormAmps BaseFreq",
    "transformer": "NormAmps #LeadLag",
    "autotrans": "NormAmps",
    "vsource": "BasekV",
    "load": _DEVICE + "kvar Vminpu Vmaxpu Vlowpu CVRwatts CVRvars #model $ZIPV",
    "generator": _DER + "Vpu Maxkvar Minkvar",
    "pvsystem": _INVERTER + "Pmpp %Pmpp @kW_out_desired @PanelkW @Vreg",
    "storage": _INVERTER + "kW kWrated %kWrated @kWDesired @State @InverterON",
    "indmach012": _DEVICE + "kW kVA puRs puXs puRr puXr puXm Slip MaxSlip #SlipOption",
    "regcontrol": "$Transformer #Winding #TapWinding VReg Band PTRatio RemotePTRatio CTPrim R X "
    "LDC_Z $Bus $PTPhase VLimit Delay #MaxTapChange #Reversible #Cogen #RevNeutral RevThreshold "
    "RevVReg RevBand RevR RevX Rev_Z RevDelay TapDelay #InverseTime",
    "invcontrol": "$DERList $Mode $CombiMode $VVC_Curve1 $VoltWatt_Curve $VoltWattCH_Curve "
    "$VoltWattYAxis $RefReactivePower $MonVoltageCalc $MonBus $MonBusesVBase VSetPoint",
    "expcontrol": "$PVSystemList VReg Slope QBias VRegMin VRegMax QMaxLead QMaxLag #PreferQ",
}
_WINDING_PROPERTIES = "kV kVA $Conn Tap MinTap MaxTap #NumTaps"


@dataclass
class Table:
    """The enabled objects of one class. Arrays over conductors are joined, object after object."""

    kind: str
    names: NDArray[np.object_]
    properties: dict[str, NDArray]
    node: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    current: NDArray[np.complex128] = field(default_factory=lambda: np.zeros(0, complex))
    primitive: NDArray[np.complex128] = field(default_factory=lambda: np.zeros(0, complex))

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, name: str) -> NDArray:
        return self.properties[name]

    @property
    def size(self) -> NDArray[np.intp]:
        """Each element's number of conductors, over all its terminals."""
        return self["terminals"] * self["conductors"]

    @property
    def start(self) -> NDArray[np.intp]:
        """Where each element's conductors begin."""
        return np.cumsum(self.size) - self.size

    def by_winding(self, values: NDArray) -> NDArray:
        """Join values of shape (transformers, most windings), leaving out the padding."""
        return values[np.arange(values.shape[1]) < self["terminals"][:, None]]

    def where(self, keep: NDArray[np.bool_]) -> "Table":
        """The table of the kept elements."""
        conductors, entries = np.repeat(keep, self.size), np.repeat(keep, self.size**2)
        return Table(
            self.kind,
            self.names[keep],
            {name: values[keep] for name, values in self.properties.items()},
            self.node[conductors],
            self.current[conductors] if self.current.size else self.current,
            self.primitive[entries],
        )


@dataclass
class Snapshot:
    """A solved circuit. Nodes are listed bus by bus, and -1 stands for ground."""

    labels: list[str]
    place: NDArray[np.intp]  # where each label's node is in `voltage` and the tables
    voltage: NDArray[np.complex128]
    bus_names: list[str]
    buses: NDArray[np.float64]  # see `read_buses`
    tables: dict[str, Table]
    curves: dict[str, tuple[list[float], list[float]]]
    conditions: dict[str, Any]

    def nodes_of(self, bus: str) -> NDArray[np.intp]:
        """A bus's nodes, in the order of their creation."""
        counts, k = self.buses[:, 0].astype(int), self.bus_names.index(bus)
        return self.place[counts[:k].sum() :][: counts[k]]


def take_snapshot(dss: Any) -> Snapshot:
    """Read everything that the model needs. The circuit's solution and settings are kept."""
    labels = dss.Circuit.AllNodeNames()
    order = node_order(dss)
    engine_to_ours = np.full(len(labels) + 1, -1)
    engine_to_ours[order + 1] = np.arange(len(labels))
    voltage = voltage_vector(dss)[order + 1]
    batches = {kind: Batch(dss, kind) for kind in (*WIRED, *CONTROLS, *DISPATCHERS)}
    currents = {kind: batches[kind].currents() for kind in WIRED if kind not in DELIVERY}
    # Rebuilding puts each device's present power in its Yprim, but spoils its currents.
    dss.Solution.BuildYMatrix(2, False)
    tables = {}
    for kind, batch in batches.items():
        table = tables[kind] = Table(kind, batch.names(), batch.read(_PROPERTIES.get(kind, "")))
        if kind in WIRED:
            table.node = engine_to_ours[batch.node_refs()]
            table.primitive = batch.primitives()
            table.current = currents.get(kind, table.current)
            for what in ("Phases", "Terminals", "Conductors"):
                table.properties[what.lower()] = batch.counts(what)
        table.properties |= _extras(batch)
    return Snapshot(
        labels=[label.lower() for label in labels],
        place=np.arange(len(labels)),
        voltage=voltage,
        bus_names=[name.lower() for name in dss.Circuit.AllBusNames()],
        buses=read_buses(dss),
        tables=tables,
        curves=_curves(dss),
        conditions=_conditions(dss),
    )


def node_order(dss: Any) -> NDArray[np.intp]:
    """For each node, taken bus by bus, its place in the engine's own vectors."""
    place = {label.casefold(): k for k, label in enumerate(dss.Circuit.YNodeOrder())}
    return np.array([place[label.casefold()] for label in dss.Circuit.AllNodeNames()])


def voltage_vector(dss: Any) -> NDArray[np.complex128]:
    """The engine's own voltages, ground first. This is a view, valid until Y is next built."""
    engine = dss._api_util
    start = engine.ffi.new("double**")
    engine.lib.YMatrix_getVpointer(start)
    return np.frombuffer(engine.ffi.buffer(start[0], 16 * (dss.Circuit.NumNodes() + 1)), complex)


def _extras(batch: Batch) -> dict[str, NDArray]:
    """What is no plain property."""
    extras: dict[str, NDArray] = {"shunt": batch.is_shunt()} if batch.kind in DELIVERY else {}
    if batch.kind in ("transformer", "autotrans"):
        extras |= _windings(batch)
    if batch.kind in ("pvsystem", "storage"):
        extras["keeps_pf"] = np.greater(*batch.when_set("pf", "kvar"))
    if batch.kind in ("load", "generator", "pvsystem", "storage"):
        extras["base_v"] = _base_v(batch)
    return extras


def _base_v(batch: Batch) -> NDArray[np.float64]:
    """The voltage base of a device's law. The engine keeps it from when it last worked it out.

    That is when `kV` or `conn` is set, and for loads and PV systems also when `phases` is.
    """
    *triggers, phases_set = batch.when_set("kV", "conn", "phases")
    worked_out, phases = np.maximum(*triggers), batch.counts("Phases")
    if batch.kind in ("load", "pvsystem"):
        worked_out = np.maximum(worked_out, phases_set)
    to_neutral = np.isin(phases, (2, 3)) | (phases_set > worked_out)
    if batch.kind == "load":
        to_neutral &= batch.integers("conn") == 0
    base_v = 1000 * batch.numbers("kV") / np.where(to_neutral, np.sqrt(3), 1)
    return np.where(worked_out > 0, base_v, 7200)


def _windings(batch: Batch) -> dict[str, NDArray]:
    """Properties of shape (transformers, most windings)."""
    count, active = batch.counts("Terminals"), batch.integers("Wdg")
    each = []
    for winding in range(1, count.max(initial=2) + 1):
        batch.set_integers("Wdg", np.minimum(winding, count))
        each.append(batch.read(_WINDING_PROPERTIES))
    batch.set_integers("Wdg", active)
    return {name: np.column_stack([values[name] for values in each]) for name in each[0]}


def _curves(dss: Any) -> dict[str, tuple[list[float], list[float]]]:
    def points(name: str, axis: str) -> list[float]:
        dss.Text.Command(f'? "xycurve.{name}.{axis}array"')
        return numbers_in(dss.Text.Result())

    names = dss.XYCurves.AllNames() if dss.XYCurves.Count() else []
    return {name.lower(): (points(name, "x"), points(name, "y")) for name in names}


def _conditions(dss: Any) -> dict[str, Any]:
    solution = dss.Solution
    return {
        "engine": dss.Basic.Version().split(" revision")[0],
        "circuit": dss.Circuit.Name(),
        "mode": solution.ModeID().lower(),
        "hour": solution.DblHour(),
        "year": solution.Year(),
        "load_multiplier": solution.LoadMult(),
        "frequency_hz": solution.Frequency(),
        "controls_act": int(solution.ControlMode()) != -1,
        "loads_as_admittances": int(solution.LoadModel()) == 2,
    }
