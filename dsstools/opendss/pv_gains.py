"""Make the engine's iteration for model 3 generators converge, whatever they are connected to."""

from typing import Any

import numpy as np

from dsstools.opendss.reading.element_class import ElementClass


def tune_pv_generators(dss: Any) -> None:
    """Set each unit's `pvfactor`, which changes how fast the solution is found but not what it is.

    An iteration moves a unit's voltage by about 2·pvfactor·|Y₁₁|·|Z₁₁| times its error. Beside a
    switch that is thousands, and the default diverges. Here all units together take half a step.
    """
    generators = ElementClass(dss, "generator")
    holds = generators.integers("model") == 3
    if not holds.any():
        return
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    dss.Solution.BuildYMatrix(2, True)  # True makes room for any new nodes
    admittance = csc_array(dss.YMatrix.getYsparse())
    size = generators.counts("Conductors")
    refs, start = generators.node_refs(), (np.cumsum(size) - size)[holds]
    first, second = refs[start], refs[start + 1]
    across = np.zeros((admittance.shape[0] + 1, len(first)), complex)
    across[first, np.arange(len(first))] += 1
    across[second, np.arange(len(first))] -= 1
    try:
        impedance = np.abs(across[1:].T @ splu(admittance).solve(across[1:]))
    except RuntimeError:
        return  # The solve that follows reports a singular circuit.
    reach = impedance.sum(axis=1) * np.abs(admittance.diagonal()[first - 1])
    for name, factor in zip(generators.names()[holds], 0.25 / np.maximum(reach, 0.25), strict=True):
        dss.Text.Command(f'edit "{name}" pvfactor={factor}')
    # The engine reads Y₁₁ only when it starts afresh. That start changes the units' primitive
    # matrices but not Y, and it would converge to a false solution unless Y is built again.
    dss.YMatrix.SolutionInitialized(False)
    dss.Solution.SolveNoControl()
    dss.Solution.BuildYMatrix(2, False)
