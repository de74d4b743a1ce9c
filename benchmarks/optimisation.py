"""An optimal power flow in sparse form on IEEE 8500 with 500 PV systems."""

import time
import warnings

import numpy as np

import dsstools
from benchmarks.timing import print_table
from tests.references.control_cases import with_pv
from tests.references.sparse_opf import least_curtailment


def main() -> None:
    warnings.simplefilter("ignore", dsstools.FeederWarning)
    feeder, rows = with_pv(500, 10, "ieee8500"), []
    start = time.process_time()
    model = dsstools.linear_model(feeder)
    building = time.process_time() - start
    for solver in ("CLARABEL", "HIGHS"):
        start = time.process_time()
        problem, x = least_curtailment(model, solver)
        seconds, y = time.process_time() - start, model.y0 + model.S @ (x - model.x0)
        beyond = max(np.max(y - model.y_max), np.max(model.y_min - y), 0.0)
        rows.append((solver, problem.status, f"{problem.value:.5f}", seconds, float(beyond)))
    entries = sum(matrix.nnz for matrix in (model.J, model.B, model.C, model.D))
    title = (
        f"IEEE 8500 with 500 PV systems: {model.J.shape[0]:,} unknowns and {entries:,} entries, "
        f"against {model.S.size:,} in S, built in {building:.2f} s"
    )
    print_table(title, ["Solver", "Status", "Cost", "Seconds", "Beyond a limit by S, pu"], rows)


if __name__ == "__main__":
    main()
