"""EPRI's own OpenDSS, as a second engine. It shares no code with dsstools.

It changes the working directory and prints to the terminal, so each circuit gets a process, which
runs this file: python epri.py FOLDER. The job is in FOLDER/job.json, and the answer goes beside it.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

_HELD = ("regcontrol", "capcontrol", "swtcontrol", "fuse", "relay", "recloser", "storagecontroller")
_PROBE = "phases=1 model=1 kV=1000 vminpu=0 vlowpu=0 vmaxpu=1e9 status=fixed kW=0 kvar=0"
_SECONDS = 120
_MOST_ROUNDS = 1000
_MOVE_PU = 2e-4


def compare_with_epri(feeder, count):
    """The largest gap in a voltage in pu, and in the columns of P and Q at some seeded nodes.

    The second is in percent of each column's largest change of a phasor. NaN has no solution.
    """
    import dsstools  # Not in the engine's process.

    nodes, voltage = feeder.nodes[feeder.nodes.energised], feeder.point.voltage
    sound = nodes.index[~(nodes.floating | nodes.neutral | nodes.weakly_grounded)]
    chosen = np.random.default_rng(0).choice(sound, min(count, len(sound)), replace=False).tolist()
    base_v, ours, probes = 1000 * nodes.base_kv.to_numpy(), [], []
    result = dsstools.sensitivities(feeder, wrt="p,q", inject=chosen, units="si")
    for wrt in "pq":
        for node in chosen:
            dvm, dva = (result[f"d{of}_d{wrt}"][node].to_numpy() for of in ("vm", "va"))
            ours.append(1000 * (dvm / np.abs(voltage) + 1j * dva) * voltage / base_v)
            probes.append((node, wrt == "p", _MOVE_PU / np.nanmax(np.abs(ours[-1]))))
    volts, slopes = solve_with_epri(feeder, probes)
    if not np.abs(volts / base_v).max() < 10:
        return np.nan, np.nan
    known = np.isfinite(ours)
    gaps = np.abs(np.where(known, slopes / base_v - ours, 0)).max(axis=1)
    percent = 100 * gaps / np.nanmax(np.abs(ours), axis=1)
    return np.abs((volts - voltage) / base_v).max(), percent.max()


def solve_with_epri(feeder, probes=()):
    """The volts at each node, and their derivative by each probe's kW or kvar.

    A probe is a node, whether it injects kW, and a step. What has no solution is NaN.
    """
    script = feeder.script
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, content in script.files:
            (folder / name).write_bytes(content)
        job = {
            "commands": [
                f"set defaultbasefrequency={script.frequency_hz}",
                *(text for text, _, _ in script.commands),
            ],
            "nodes": list(feeder.network.nodes.labels),
            "probes": list(probes),
        }
        (folder / "job.json").write_text(json.dumps(job))
        command = [sys.executable, "-P", __file__, scratch]
        run = subprocess.run(command, capture_output=True, timeout=_SECONDS, check=False)
        if run.returncode:
            raise RuntimeError(f"EPRI's engine ended with {run.returncode}: {run.stderr[-500:]}")
        with np.load(folder / "answer.npz") as answer:
            return answer["volts"], answer["slopes"]


def _run(folder):
    import py_dss_interface

    dss, job = py_dss_interface.DSS(), json.loads((folder / "job.json").read_text())
    os.chdir(folder)
    dss.text(f'set datapath="{folder}"')
    for command in job["commands"]:
        if command.startswith("solve"):
            dss.text("set maxiterations=500 maxcontroliter=1000")
        dss.text(command)

    def solve():
        solution = dss.solution
        solution.init_snap()  # Its own Solve would move the clock.
        for count in range(1, _MOST_ROUNDS):
            solution.control_iterations = count
            solution.solve_no_control()
            solution.check_controls()
            if solution.control_actions_done:
                break
        if not (solution.converged and solution.control_actions_done):
            return np.full(len(job["nodes"]), np.nan)
        volts = np.array(dss.circuit.buses_volts).view(complex)
        return volts[[place[node] for node in job["nodes"]]]

    place = {node.lower(): k for k, node in enumerate(dss.circuit.nodes_names)}
    dss.text("set maxiterations=1000 maxcontroliter=2000 tolerance=1e-11")
    if any(name.lower().startswith("invcontrol.") for name in dss.circuit.elements_names):
        tolerances = "VoltageChangeTolerance=1e-10 VarChangeTolerance=1e-9"
        dss.text(f"batchedit invcontrol..* {tolerances} ActivePChangeTolerance=1e-9")
    volts, slopes = solve(), []
    for kind in _HELD:
        dss.text(f"disable {kind}.*")
    for k, (node, _, _) in enumerate(job["probes"]):
        dss.text(f'new load.second_engine{k} bus1="{node}.0" {_PROBE}')

    def central(k, is_active, step):
        readings = []
        for amount in (step, -step, 0):
            dss.loads.name = f"second_engine{k}"
            dss.loads.kw = -amount * is_active
            dss.loads.kvar = -amount * (not is_active)
            readings += [solve()] if amount else []
        return (readings[0] - readings[1]) / (2 * step)

    for k, (_, is_active, step) in enumerate(job["probes"] if np.isfinite(volts).all() else ()):
        tried = []
        for part in (1, 0.05, 0.0025):  # until no corner lies within the step
            wide, narrow = (central(k, is_active, part * step / n) for n in (1, 2))
            tried.append((np.abs(wide - narrow).max(), (4 * narrow - wide) / 3))
            if tried[-1][0] < 1e-5 * np.abs(narrow).max():
                break
        slopes.append(min(tried, key=lambda each: each[0])[1])  # A shorter one may be only noisier.
    np.savez(folder / "answer.npz", volts=volts, slopes=np.array(slopes))


if __name__ == "__main__":
    _run(Path(sys.argv[1]))
    os._exit(0)  # The library may crash as it is unloaded.
