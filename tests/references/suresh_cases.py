"""The circuits that Suresh et al. study, as scripts.

The 4-bus figures are those of the IEEE PES Distribution System Analysis Subcommittee.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dsstools.feeder.catalog import bundled_folder
from dsstools.feeder.feeder import Feeder
from dsstools.feeder.loading import run_script
from dsstools.script import script_from_text

CONNECTIONS = {
    "Grounded wye, grounded wye": ("wye", "wye", "2"),
    "Grounded wye, delta": ("wye", "delta", "2"),
    "Wye, delta": ("wye", "delta", "2.1.2.3.4"),
    "Delta, grounded wye": ("delta", "wye", "2"),
    "Delta, delta": ("delta", "delta", "2"),
}
LOADINGS = {"balanced": [(1800, 0.9)] * 3, "unbalanced": [(1275, 0.85), (1800, 0.9), (2375, 0.95)]}


class PVStudy(NamedTuple):
    """One-phase PV buses, and the paper's results for each."""

    kv: float
    target_pu: float
    nodes: Sequence[str]
    kw: Sequence[int]
    pu_without: Sequence[float]
    held_kvar: Sequence[float]
    regulated_kvar: Sequence[float] = ()

    def commands(self) -> list[str]:
        """The generators. The paper gives no var limits, so these have vars to spare."""
        return [
            f"New Generator.pv{k} phases=1 bus1={node} kV={self.kv / 3**0.5} kW={kw} model=3 "
            f"Vpu={self.target_pu} maxkvar=2000 minkvar=-2000"
            for k, (node, kw) in enumerate(zip(self.nodes, self.kw, strict=True))
        ]


PV_123 = PVStudy(
    kv=4.16,
    target_pu=1.0,
    nodes=["151.1", "27.1", "27.3", "66.1", "66.2", "66.3"],
    kw=[20, 30, 25, 20, 10, 15],
    pu_without=[0.9884, 0.9952, 1.0027, 0.9850, 1.0250, 0.9924],
    held_kvar=[49.57, -27.72, -57.86, 73.38, -65.93, 38.43],
    regulated_kvar=[47.8, 82.8, 21.9, 125.6, 16.5, 91.3],
)
PV_8500 = PVStudy(
    kv=12.47,
    target_pu=1.005,
    nodes=["l3216348.1", "m1027005.2", "n1140516.3"],
    kw=[120, 150, 100],
    pu_without=[0.991, 0.992, 1.01],
    held_kvar=[145, 105, -85],
)

_FOUR_BUS = """
New Circuit.ieee4 bus1=1 basekV=12.47 mvasc3=1e6 mvasc1=1e6
New LineCode.wye nphases=3 units=mi cmatrix=[0 | 0 0 | 0 0 0]
~ rmatrix=[0.4576 | 0.1559 0.4666 | 0.1535 0.1580 0.4615]
~ xmatrix=[1.0780 | 0.5017 1.0482 | 0.3849 0.4236 1.0651]
New LineCode.delta nphases=3 units=mi cmatrix=[0 | 0 0 | 0 0 0]
~ rmatrix=[0.4013 | 0.0953 0.4013 | 0.0953 0.0953 0.4013]
~ xmatrix=[1.4133 | 0.8515 1.4133 | 0.7266 0.7802 1.4133]
New Line.high bus1=1 bus2=2 linecode={high} length=2000 units=ft
New Transformer.step buses=[{bus} 3] conns=[{high} {low}] kVs=[12.47 4.16] kVAs=[6000 6000]
~ xhl=6 %rs=[0.5 0.5]
New Line.low bus1=3 bus2=4 linecode={low} length=2500 units=ft
{loads}
Set VoltageBases=[12.47 4.16]
CalcVoltageBases
Set MaxIterations=500
Solve
"""


def four_bus(connection: str, loading: str) -> Feeder:
    """The IEEE 4-bus step-down case, with loads of constant power."""
    high, low, bus = CONNECTIONS[connection]
    ends, kv = (("1", "2", "3"), 2.4018) if low == "wye" else (("1.2", "2.3", "3.1"), 4.16)
    loads = [
        f"New Load.l{k} phases=1 bus1=4.{end} conn={low} kV={kv} kW={kw} pf={pf} vminpu=0.6"
        for k, (end, (kw, pf)) in enumerate(zip(ends, LOADINGS[loading], strict=True))
    ]
    text = _FOUR_BUS.format(high=high, low=low, bus=bus, loads="\n".join(loads))
    return run_script(script_from_text(text), connection)


def stressed_123(
    ratios: Mapping[str, float], *, resistance: float = 1, loading: float = 1, bands: bool = True
) -> Feeder:
    """IEEE 123 with its taps held, and every line's resistance and every load multiplied.

    Without `bands` each load keeps its model at any voltage, as in the paper. With them OpenDSS
    turns it into an impedance, little by little, below 0.95 pu.
    """

    def scaled(matrix: re.Match[str]) -> str:
        return re.sub(r"[\d.]+", lambda number: f"{float(number[0]) * resistance:.9g}", matrix[0])

    def read(name: str) -> str:
        return (bundled_folder() / "ieee123" / name).read_text(encoding="utf-8")

    text = re.sub(r"(?m)^Redirect (.+)$", lambda line: read(line[1]), read("Master.dss"))
    text = re.sub(r"(?m)^(BusCoords .*|Solve)$", "", re.sub(r"rmatrix=\[.*?\]", scaled, text))
    commands = [f"Edit Transformer.{name} wdg=2 tap={ratio}" for name, ratio in ratios.items()]
    commands += [] if bands else ["BatchEdit Load..* vminpu=0 vlowpu=0 vmaxpu=2"]
    commands += [f"Set ControlMode=Off LoadMult={loading}", "Solve"]
    return run_script(script_from_text(text, commands=commands), "ieee123")
