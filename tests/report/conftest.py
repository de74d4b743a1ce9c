"""Small circuits of awkward shapes."""

from functools import cache

import pytest

import dsstools
from dsstools.feeder.loading import run_script
from dsstools.script import script_from_text

SOURCE = "new circuit.c basekv=12.47 bus1=s\n"
BASES = "set voltagebases=[12.47 0.48 0.208]\ncalcvoltagebases\n"
HOSTILE = "<b>$x^$&amp"


def line(one, two, ohms=1.0, phases=3, name=None):
    name = name or f"{one}_{two}".replace(".", "")
    impedance = f"r1={ohms} r0={ohms} x1=0 x0=0 c1=0 c0=0"
    return f'new "line.{name}" phases={phases} bus1="{one}" bus2="{two}" {impedance} length=1\n'


def load(bus, options="kv=12.47 kw=300"):
    return f'new "load.{bus.replace(".", "")}" bus1="{bus}" {options}\n'


def places(**buses):
    return "".join(f"setbusxy bus={bus} x={x} y={y}\n" for bus, (x, y) in buses.items())


FORK = SOURCE + line("s", "a") + line("a", "b", 2) + line("b", "c", 3) + line("a", "d", 0.5)
FORK += load("c") + load("d") + BASES

CIRCUITS = {
    "one bus": SOURCE + load("s") + BASES,
    "fork": FORK,
    "partly placed": FORK + places(s=(0, 0), a=(1, 0), c=(5, 2)),
    "all in one place": FORK + places(s=(1, 1), a=(1, 1), b=(1, 1), c=(1, 1)),
    "meshed, two sources, an island and a dead end": FORK
    + line("d", "c", 1)
    + "new vsource.two basekv=12.47 bus1=t\n"
    + line("t", "b", 0.25)
    + "new vsource.three basekv=12.47 bus1=u\n"
    + line("u", "v")
    + line("c", "dead", name="cut")
    + load("dead")
    + "open line.cut 1\n"
    + BASES,
    "split phase": FORK
    + line("a.3", "e.3", phases=1)
    + "new transformer.t phases=1 windings=3 buses=[e.3 x.1.0 x.0.2] kvs=[7.2 0.12 0.12] "
    "kvas=[25 25 25] xhl=2 xht=2 xlt=1.4\n"
    + line("x.1.2", "y.1.2", 0.02, phases=2)
    + load("y.1.2", "phases=1 kv=0.24 kw=5")
    + BASES,
    "low voltage": SOURCE
    + "new transformer.t buses=[s a] kvs=[12.47 0.48] kvas=[500 500]\n"
    + line("a", "b", 0.05)
    + load("b", "kv=0.48 kw=30")
    + BASES,
    "neutrals": SOURCE
    + line("s.1.2.3.0", "a.1.2.3.4", phases=4)
    + line("s.1.2.3.0", "idle.1.2.3.4", phases=4)
    + load("a.1.4", "phases=1 kv=7.2 kw=300")
    + BASES,
    "ungrounded": SOURCE
    + "new transformer.t buses=[s a] conns=[delta delta] kvs=[12.47 12.47] kvas=[5000 5000]\n"
    + line("a", "b")
    + line("b", "c")
    + load("c", "conn=delta kv=12.47 kw=300")
    + BASES,
    "hostile names": f'new "circuit.{HOSTILE}" basekv=12.47 bus1=_s\n'
    + line("_s", HOSTILE)
    + f'new "transformer.{HOSTILE}" buses=["{HOSTILE}" b] kvs=[12.47 12.47] kvas=[5000 5000]\n'
    + f'new regcontrol.r transformer="{HOSTILE}" winding=2 vreg=122 ptratio=60\n'
    + load(HOSTILE, "kv=7.2 kw=300")
    + BASES,
}


@pytest.fixture(scope="session")
def circuit():
    """One of the circuits above, or a bundled feeder, by name."""

    @cache
    def get(name):
        if name in CIRCUITS:
            return run_script(script_from_text(CIRCUITS[name]), None)
        return dsstools.load(name)

    return get


@pytest.fixture(params=CIRCUITS)
def awkward(request, circuit):
    return circuit(request.param)
