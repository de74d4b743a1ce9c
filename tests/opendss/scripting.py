"""What the tests of scripts share. The child process imports the jobs here, so it stays light."""

import os
import sys
import time
from pathlib import Path

import numpy as np

from dsstools.opendss.session import Session
from dsstools.script import read_script, script_from_text

CASES = Path(__file__).parents[1] / "cases"
CLEAN = (CASES / "clean" / "Master.dss").read_text(encoding="utf-8")
NETWORK = CLEAN[: CLEAN.index("Set VoltageBases")]
FINISH = CLEAN[len(NETWORK) :]


def voltages(dss):
    phasors = np.array(dss.Circuit.YNodeVArray()).view(complex)
    return dict(zip(map(str.lower, dss.Circuit.YNodeOrder()), phasors, strict=True))


def base_kv(dss):
    """Line to line, by bus."""
    bases = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        bases[bus] = round(dss.Bus.kVBase() * 3**0.5, 3)
    return bases


def place(dss, bus):
    dss.Circuit.SetActiveBus(bus)
    return dss.Bus.X(), dss.Bus.Y()


def ask(dss, command):
    dss.Text.Command(command)
    return dss.Text.Result()


def process(dss):
    return os.getpid(), Path.cwd()


def has_imported(dss, module):
    return module in sys.modules


def sleep(dss, seconds):
    time.sleep(seconds)


def hoard(dss, megabytes):
    held = b"x" * (megabytes * 10**6)
    time.sleep(60)
    return len(held)


def die(dss):
    os._exit(3)


def opened(script, **options):
    """A session on a master file, or on text."""
    reader = read_script if isinstance(script, Path) else script_from_text
    return Session(reader(script, **options))


def solved(script, **options):
    """The voltages and the notes."""
    with opened(script, **options) as session:
        return session.call(voltages), session.warnings


def assert_same_voltages(found, expected, tolerance=1e-7):
    for node, phasor in expected.items():
        assert abs(found[node] - phasor) <= tolerance * max(abs(phasor), 100), node


def write(folder, files):
    """Write `files`, by relative path, and give the path of the first."""
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / next(iter(files))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def property_names(dss, target):
    dss.Text.Command(f"select {target}")
    return tuple(name.lower() for name in dss.Element.AllPropertyNames())
