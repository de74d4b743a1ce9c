"""The engine's voltages and branch currents, with its round-off taken out.

A switch puts some 1e7 S into Y, so every solve misses Kirchhoff's law there by about 1e-5 A. That
current flows back to the source, and drowns small changes on its way. One step of
iterative refinement, with the engine's own matrices, removes it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from dsstools.opendss.batch import Batch
from dsstools.opendss.snapshot import WIRED, voltage_vector

BRANCHES = ("line", "transformer", "autotrans")
_STIFF_AMPS = 1e7

Complexes = NDArray[np.complex128]


class Refiner:
    """Reads solutions near the present one, for as long as no element is added or removed."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        others = [kind for kind in WIRED if kind not in BRANCHES]
        self._batches = [Batch(dss, kind) for kind in (*BRANCHES, *others)]
        lines, _, autos = branches = self._batches[: len(BRANCHES)]
        self._node = np.concatenate([batch.node_refs() for batch in self._batches])
        blocks = [block for batch in branches for block in _blocks(batch)]
        self._primitive = sparse.block_diag([*blocks, np.zeros((0, 0))], "csr")
        self._of_lines = len(lines.node_refs())
        self._of_branches = sum(len(batch.node_refs()) for batch in branches)
        # The engine reports an autotransformer's series coil twice, and once is enough.
        inner = [
            np.arange(len(y)) // n == 1
            for y, n in zip(_blocks(autos), autos.counts("Phases"), strict=True)
        ]
        self._outer = np.ones(len(self._node))
        self._outer[self._of_branches - sum(map(len, inner)) : self._of_branches] -= np.concatenate(
            [*inner, []]
        )
        admittance = sparse.csc_array(dss.YMatrix.getYsparse())
        self._solve = splu(admittance).solve
        self._voltage, self._current = voltage_vector(dss).copy(), self._raw()
        # Elsewhere the residual is only its own round-off, which floating nodes would magnify.
        self._stiff = np.abs(admittance.diagonal() * self._voltage[1:]) > _STIFF_AMPS

    def read(self) -> tuple[Complexes, Complexes]:
        """The voltages in the engine's order, and the currents into lines and transformers."""
        change = self._raw() - self._current
        moved = voltage_vector(self._dss) - self._voltage
        change[: self._of_lines] = self._through_branches(moved)[: self._of_lines]
        residual = np.zeros_like(moved)
        np.add.at(residual, self._node, change * self._outer)
        correction = np.append(0, self._solve(-residual[1:] * self._stiff))
        currents = (self._current + change)[: self._of_branches]
        return self._voltage + (moved + correction), currents + self._through_branches(correction)

    def _raw(self) -> Complexes:
        return np.concatenate([batch.currents() for batch in self._batches])

    def _through_branches(self, voltage: Complexes) -> Complexes:
        return self._primitive @ voltage[self._node[: self._of_branches]]


def _blocks(batch: Batch) -> list[Complexes]:
    size = batch.counts("Terminals") * batch.counts("Conductors")
    parts = np.split(batch.primitives(), np.cumsum(size**2))
    return [part.reshape(n, n).T for part, n in zip(parts, size, strict=False)]
