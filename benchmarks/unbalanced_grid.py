"""One unbalanced radial grid of any size, as an OpenDSS script and as a power-grid-model input.

    python -m benchmarks.unbalanced_grid    # checks that the two forms agree

Bus `b0` is the source's. Every other bus `bK` is fed by the line `lK`, and has the constant-power
loads `bK_1`, `bK_2` and `bK_3`, one from each phase to ground.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import dsstools
from benchmarks.timing import print_table

KV = 11.0
SOURCE_PU = 1.03
SOURCE_OHM = 0.05 + 0.5j  # in every sequence
Z1, Z0 = 0.2 + 0.35j, 0.5 + 1.1j  # ohms per km
TOTAL_KW = 5000.0


@dataclass(frozen=True)
class UnbalancedGrid:
    """Row K − 1 of each array belongs to bus K."""

    parent: np.ndarray
    length_km: np.ndarray
    load_kva: np.ndarray  # (buses − 1, 3): kW + j·kvar drawn

    @property
    def buses(self) -> int:
        return len(self.parent) + 1

    @property
    def nodes(self) -> list[str]:
        """OpenDSS's labels, in the order of power-grid-model's flattened (bus, phase) results."""
        return [f"b{bus}.{phase}" for bus in range(self.buses) for phase in (1, 2, 3)]

    @property
    def loads(self) -> list[str]:
        """OpenDSS's loads, in the order of `load_kva.ravel()`."""
        return [node.replace(".", "_") for node in self.nodes[3:]]

    def script(self) -> str:
        """The grid in OpenDSS's language."""
        r, x = SOURCE_OHM.real, SOURCE_OHM.imag
        lines = [
            f"new circuit.grid bus1=b0 basekv={KV} pu={SOURCE_PU} r1={r} x1={x} r0={r} x0={x}",
            f"new linecode.wire nphases=3 units=km r1={Z1.real} x1={Z1.imag} r0={Z0.real} "
            f"x0={Z0.imag} c1=0 c0=0",
        ]
        lines += [
            f"new line.l{bus} bus1=b{parent} bus2=b{bus} linecode=wire units=km length={km}"
            for bus, (parent, km) in enumerate(zip(self.parent, self.length_km, strict=True), 1)
        ]
        lines += [
            f"new load.{name} bus1={node} phases=1 kv={KV / 3**0.5} kw={kva.real} kvar={kva.imag} "
            "vminpu=0.5 vmaxpu=1.5"
            for name, node, kva in zip(self.loads, self.nodes[3:], self.load_kva.flat, strict=True)
        ]
        return "\n".join([*lines, f"set voltagebases=[{KV}]", "calcvoltagebases", "solve", ""])

    def write(self, folder: Path) -> Path:
        """Write the script into a folder, and give its path."""
        path = folder / f"grid{self.buses}.dss"
        path.write_text(self.script(), encoding="utf-8")
        return path

    def power_grid_model(self) -> dict[Any, np.ndarray]:
        """The input data. Ids run on from 0 through `node`, `line`, `asym_load` and `source`."""
        fed = np.arange(1, self.buses)
        z1, z0, va = Z1 * self.length_km, Z0 * self.length_km, 1000 * self.load_kva
        ends = {"from_node": self.parent, "to_node": fed, "from_status": 1, "to_status": 1}
        series = {"r1": z1.real, "x1": z1.imag, "r0": z0.real, "x0": z0.imag}
        shunt = dict.fromkeys(("c1", "tan1", "c0", "tan0"), 0)
        powers = {"p_specified": va.real, "q_specified": va.imag}
        strength = {
            "sk": (1000 * KV) ** 2 / abs(SOURCE_OHM),
            "rx_ratio": SOURCE_OHM.real / SOURCE_OHM.imag,
            "z01_ratio": 1,
        }
        data: dict[Any, np.ndarray] = {}
        add_components(data, "node", self.buses, u_rated=1000 * KV)
        add_components(data, "line", len(fed), **ends, **series, **shunt)
        add_components(data, "asym_load", len(fed), node=fed, status=1, type=0, **powers)
        add_components(data, "source", 1, node=0, status=1, u_ref=SOURCE_PU, **strength)
        return data


def add_components(data: dict[Any, np.ndarray], kind: str, count: int, **fields: Any) -> None:
    """Add power-grid-model components of one kind, with the next free ids."""
    from power_grid_model import initialize_array

    array = initialize_array("input", kind, count)
    array["id"] = sum(map(len, data.values())) + np.arange(count)
    for name, values in fields.items():
        array[name] = values
    data[kind] = array


def unbalanced_grid(buses: int = 1000, seed: int = 0) -> UnbalancedGrid:
    """A random tree that carries about 5 MW, and drops about 5 % whatever its size."""
    random, fed = np.random.default_rng(seed), np.arange(1, buses)
    parent = np.where(random.random(len(fed)) < 0.8, fed - 1, random.integers(fed))
    kw = random.uniform(0.2, 1.8, (len(fed), 3)) * (1.15, 1, 0.85) * TOTAL_KW / (3 * len(fed))
    kva = kw * (1 + 1j * random.uniform(0.1, 0.5, kw.shape))
    length = random.uniform(0.5, 1.5, len(fed))

    carried, drop = np.r_[0, kva.sum(axis=1)], np.zeros(buses)
    for bus in fed[::-1]:
        carried[parent[bus - 1]] += carried[bus]
    for bus in fed:
        own = (np.conj(Z1) * carried[bus]).real * length[bus - 1] / (1000 * KV**2)
        drop[bus] = drop[parent[bus - 1]] + own
    return UnbalancedGrid(parent, length * 0.05 / drop.max(), kva)


def main() -> None:
    from power_grid_model import PowerGridModel

    rows = []
    for buses in (10, 1000):
        grid = unbalanced_grid(buses)
        with tempfile.TemporaryDirectory() as folder:
            ours = dsstools.load(grid.write(Path(folder))).nodes.loc[grid.nodes]
        model = PowerGridModel(grid.power_grid_model())
        theirs = model.calculate_power_flow(symmetric=False, error_tolerance=1e-10)["node"]
        phasors = ours["vm_pu"] * np.exp(1j * np.radians(ours["va_deg"]))
        gap = np.abs(phasors - (theirs["u_pu"] * np.exp(1j * theirs["u_angle"])).ravel()).max()
        rows.append([buses, float(ours["vm_pu"].min()), float(gap)])
    header = ["Buses", "Lowest voltage, pu", "Largest difference, pu"]
    print_table("The grid in OpenDSS and in power-grid-model", header, rows)


if __name__ == "__main__":
    main()
