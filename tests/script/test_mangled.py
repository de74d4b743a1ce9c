"""Whatever they are given, our own parsers give a result or an `InputError`, and soon."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsstools.errors import InputError
from dsstools.io.sheet import read_sheet
from dsstools.script import read_script
from tests.opendss.scripting import CLEAN, write

FILES = {
    "M.dss": CLEAN
    + """var @n=3 @f=day
Set DefaultBaseFrequency=(100 2 /) keeplist=(file=xy.csv)
New Loadshape.a npts=@n interval=0 csvfile=@f.csv
~ qmult=(file=day.csv column=2 header=yes) MemoryMapping=yes
New Loadshape.b like=a mult=[1 2 3] npts=3
New Loadshape.d dblfile=day.csv
New TShape.t temp=(file=times.csv col=2)
New XYCurve.c points=[0 1, 2 3]
BatchEdit Loadshape.[ab] mult=(file=one.csv)
~ useactual=yes
New Capacitor.k bus1=end numsteps=2 kvar=(file=one.csv)
BusCoords xy.csv
SetBusXY mid x=1 y=2
Redirect C:\\Old\\more.dss
""",
    "more.dss": "Edit Load.shop kW=2\nLoad.house.kvar=1\n",
    "day.csv": "hour;mult\n1;0,35\n2;0,5\n3;1\n",
    "times.csv": 'time,temp\n2024-01-01 01:00,"12,5"\n2024-01-01 02:00,13\n',
    "one.csv": "0,35\n0,5\n1\n",
    "xy.csv": "bus,x,y\nmid,1,2\nend,3.5,4\n",
}
PIECES = [*"\n\r\t ,;|.\"'()[]{}=!~@#/\\-*09e:\0é²٣", "1e999", "nan", "//", "\n\n", "9" * 400, ""]


def mangled(text, random):
    for _ in range(random.choice([1, 1, 2, 5, 20])):
        at = random.randint(0, len(text))
        piece = random.choice([*PIECES, text[random.randint(0, at) : at]])
        text = text[:at] + piece + text[at + random.choice([0, 0, 1, 3, 15]) :]
    data = text.encode(random.choice(["utf-8"] * 4 + ["utf-16", "cp1252"]), errors="replace")
    return data[: random.randint(0, len(data))] if random.random() < 0.1 else data


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mangled")
    assert read_script(write(folder, FILES)).files
    return folder


@settings(max_examples=250)
@given(st.randoms(use_true_random=True))
def test_a_mangled_script_or_data_file(folder, random):
    name = random.choice([*FILES, "M.dss", "M.dss"])
    master = write(folder, FILES | {name: mangled(FILES[name], random)})
    with suppress(InputError):
        assert all("\n" not in text for text, _, _ in read_script(master).commands)


@settings(max_examples=100)
@given(st.randoms(use_true_random=True))
def test_a_mangled_table(folder, random):
    path = write(folder, {"table.csv": mangled(FILES["xy.csv"], random)})
    with suppress(InputError):
        sheet = read_sheet(path, "places", ("bus", "x"), ("y",))
        assert np.shape(sheet.numbers("x", "y")) == (2, len(sheet.texts("bus")[0]))


@pytest.mark.parametrize("piece", [" ", "1", "1 ", "( ", "1,", "a", "1:11 "])
@pytest.mark.parametrize("name", ["one.csv", "xy.csv", "more.dss"])
def test_a_very_long_line_gets_a_short_message(name, piece, tmp_path):
    master = write(tmp_path, FILES | {name: "a" + piece * 20_000 + "x\n"})
    try:
        said = " ".join(read_script(master).warnings)
    except InputError as error:
        said = str(error)
    assert 0 < len(said) < 2000
