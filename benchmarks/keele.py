"""`estimate_state` on a real day of the meters of Keele University's 11 kV network.

    DSSTOOLS_KEELE=FOLDER python -m benchmarks.keele

The data are by M. Deakin and others, under CC BY 4.0 (doi:10.25405/data.ncl.21618342 and
doi:10.25405/data.ncl.21618273), from github.com/deakinmt/DSSE_SEND. FOLDER holds their `model/`,
and a file for each meter in `2022-09-17/`.
"""

import os
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dsstools
from benchmarks.timing import print_table

IN_KW = ("solar", "storage", "wt", "ss13_1")
PAIRS = ("1.2", "2.3", "3.1")


def read_day(folder: Path, feeder: dsstools.Feeder, every: int) -> pd.DataFrame:
    """The meters in our format, with the units and signs that their files are meant to have."""
    devices, base_kv = feeder.devices, feeder.nodes.groupby("bus")["base_kv"].first()
    bus_of = {name.partition(".")[2]: (name, bus) for name, bus in devices["bus"].items()}
    tables = []
    for path in sorted((folder / "2022-09-17").glob("*.csv")):
        day = pd.read_csv(path, index_col=0).iloc[::every].rename_axis("time")
        device, bus = bus_of.get(path.stem, ("", path.stem))
        element = "line.wpd11kv" if path.stem == "ss13_1" else ""
        # The supply's meter counts what comes in, and a line's is what goes into the line.
        sign = -1 if element or device.startswith("load") else 1
        scale = sign / (1 if path.stem in IN_KW else 1000)
        rows = [{"element": element, "p_kw": scale * day["p"], "q_kvar": scale * day["q"]}]
        for k, pair in enumerate(PAIRS, start=1):
            rows.append({"phase": pair, "vm_pu": day[f"v{k}"] / (3**0.5 * 1000 * base_kv[bus])})
            rows.append({"element": element, "phase": str(k), "i_a": day[f"i{k}"]})
        tables += [pd.DataFrame(row).assign(bus=bus, meter=path.stem) for row in rows]
    return pd.concat(tables).reset_index()


def line_voltages(vm_pu: pd.DataFrame, va_deg: pd.DataFrame, bus: str, pair: str) -> np.ndarray:
    one, two = (
        vm_pu[node].to_numpy() * np.exp(1j * np.radians(va_deg[node].to_numpy()))
        for node in (f"{bus}.{phase}" for phase in pair.split("."))
    )
    return np.abs(one - two) / 3**0.5


def faults(feeder: dsstools.Feeder, readings: pd.DataFrame) -> set[str]:
    """Print the faulty meters, and give their labels."""
    meters = dsstools.estimate_state(feeder, readings).meters
    faulty = meters[meters["status"] != "ok"]
    parts = faulty.index.str.replace(r"\.\d\.\d$", " V", regex=True).str.replace(
        r"\.\d$", " I", regex=True
    )
    names = pd.Series([name if " " in name else f"{name} P, Q" for name in parts], faulty.index)
    rows = [
        [status, "; ".join(group.unique())] for status, group in names.groupby(faulty["status"])
    ]
    print_table("Keele: the meters that are named", ["Fault", "Meters"], rows)
    return set(faulty.index)


def left_out(feeder: dsstools.Feeder, readings: pd.DataFrame, faulty: set[str]) -> None:
    """Predict each sound voltage meter from the other readings, and from the model alone."""
    voltages = readings.dropna(subset="vm_pu")
    voltages = voltages[~(voltages["bus"] + "." + voltages["phase"]).isin(faulty)]
    alone, rows = [feeder.nodes[[column]].T for column in ("vm_pu", "va_deg")], []
    for (meter, bus), own in voltages.groupby(["meter", "bus"]):
        others = readings.assign(vm_pu=readings["vm_pu"].where(readings["meter"] != meter))
        state = dsstools.estimate_state(feeder, others)
        errors = []
        for phasors in ((state.vm_pu, state.va_deg), alone):
            gaps = [
                read["vm_pu"] - line_voltages(*phasors, bus, pair)
                for pair, read in own.groupby("phase")
            ]
            errors.append(100 * float(np.sqrt(np.mean(np.square(gaps)))))
        rows.append([meter, *errors, errors[0] / errors[1]])
    header = ["Meter", "Error, %", "The model's alone, %", "Ratio"]
    print_table("Keele: each voltage meter left out in turn", header, rows)


def taps(folder: Path, feeder: dsstools.Feeder, readings: pd.DataFrame) -> None:
    """Estimate the taps from the transformers as they were first recorded."""
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(
            shutil.copytree(folder / "model", Path(scratch, "model"), copy_function=shutil.copyfile)
        )
        model.chmod(0o755)
        shutil.copyfile(model / "xfmrs_pre_update.dss", model / "xfmrs_dsse.dss")
        before = dsstools.load(model / "master_dsse.dss")
    state = dsstools.estimate_state(before, readings, taps="all")
    recorded, theirs = (no_load_volts(each) for each in (before, feeder))
    taps = before.network.taps
    ratio = pd.Series(taps.ratio, taps.labels)
    rows = [
        [
            name,
            float(ratio[name]),
            float(ours.median()),
            float(ratio[name] * theirs[name] / recorded[name]),
        ]
        for name, ours in state.tap_ratio.items()
        if state.taps.at[name, "position_stderr"] < 3
    ]
    print_table("Keele: taps", ["Transformer", "As recorded", "Ours", "The authors'"], rows)


def no_load_volts(feeder: dsstools.Feeder) -> dict[str, float]:
    """Behind each transformer. The authors also changed two rated voltages, which this includes."""
    idle = dsstools.update(feeder, load_scale=0, der_kw=dict.fromkeys(IN_KW[:3], 0))
    elements = feeder.network.elements
    second = (elements.conductors.terminal == 2) & (elements.conductors.number == 1)
    names = elements.names[elements.conductors.element[second]]
    volts = np.abs(idle.point.voltage[elements.conductors.node[second]])
    return {name.partition(".")[2]: size for name, size in zip(names, volts, strict=True)}


def main() -> None:
    if not (named := os.environ.get("DSSTOOLS_KEELE")):
        print("\nDSSTOOLS_KEELE names no folder of the Keele data, so that benchmark is left out.")
        return
    warnings.simplefilter("ignore", dsstools.FeederWarning)
    folder = Path(named)
    feeder = dsstools.load(folder / "model/master_dsse.dss")
    readings = read_day(folder, feeder, every=60)
    faulty = faults(feeder, readings)
    taps(folder, feeder, readings.drop(columns="i_a"))
    left_out(feeder, read_day(folder, feeder, every=240).drop(columns="i_a"), faulty)


if __name__ == "__main__":
    main()
