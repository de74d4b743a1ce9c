"""Data files give their clean result or a true message, however they were saved."""

import math
import struct

import opendssdirect
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsstools
from dsstools.errors import InputError
from dsstools.extract.snapshot import numbers_in
from dsstools.script import read_script
from dsstools.script.data.columns import DataTable, Wanted
from dsstools.script.formula import evaluate
from tests.opendss.scripting import CASES, CLEAN, ask, opened, write

FILES = CASES / "files"
DAY = [0.35, 0.5, 1.05, 1]
POINTS, COMMAS = ["0.35", "0.5", "1.05", "1"], ["0,35", "0,5", "1,05", "1"]


def rows(pattern, values=POINTS):
    return "".join(pattern.format(k=k, v=v) + "\n" for k, v in enumerate(values, start=1))


def read(text, column=None, count=4, header=False, also=()):
    wanted = Wanted(((column or 1) - 1,), chosen=column is not None, header=header)
    others = [Wanted((other - 1,), chosen=True) for other in also]
    return DataTable("day.csv", text, [wanted, *others]).read(wanted, count)


def arrays(tmp_path, lines, files, *properties):
    """What the engine holds after these lines, and the codes of the warnings."""
    with opened(write(tmp_path, {"M.dss": CLEAN + lines, **files})) as session:
        held = [numbers_in(session.call(ask, f"? {name}")) for name in properties]
        return *held, [warning.code for warning in session.warnings]


def coordinates(dss):
    found = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        if dss.Bus.Coorddefined():
            found[bus] = dss.Bus.X(), dss.Bus.Y()
    return found


@pytest.mark.parametrize("case", sorted(path.name for path in FILES.glob("shape-*")))
def test_each_shape_case_gives_the_clean_series_and_one_line(case, tmp_path):
    feeder = dsstools.load(FILES / case)
    assert len(feeder.warnings) == 1
    series = dsstools.time_series(feeder, tmp_path, mode="daily", steps=6, wrt="p", of="vm")
    lowest = series.steps["vm_min_pu"].round(4).tolist()
    assert lowest == [0.9928, 0.9893, 0.9832, 0.9780, 0.9863, 0.9909]


@pytest.mark.parametrize(
    ("case", "more"), [("coords-null", {}), ("coords-semicolons", {"mill": (3, 4)})]
)
def test_each_coordinate_case_places_the_buses_that_it_gives(case, more):
    with opened(FILES / case / "Master.dss") as session:
        assert session.call(coordinates) == {"grid": (1, 2), "shop": (5, 7), **more}
        assert ["xy.csv" in warning for warning in session.warnings] == [True]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (rows("{v}", COMMAS), None),
        (rows('"{v}"', COMMAS), None),
        (rows("{v};", COMMAS), None),
        (rows("{k};{v}", COMMAS), 2),
        (rows("{k};{v}"), None),
        (rows("{k}\t{v}", COMMAS), 2),
        (rows("{k} {v}", COMMAS), 2),
        (rows('{k},"{v}"', COMMAS), 2),
        (rows("{k}|{v}"), 2),
        (rows("{v}\r\r"), None),
        (rows("{v}\n,,"), None),
        ("sep=;\nStunde;Last\n" + rows("{k};{v}", COMMAS), 2),
        ("Load profile, feeder 7\n\n2024 edition\nmult\n" + rows("{v}") + "Total 2.9\n", None),
        ("! measured\n# by hand\n// in May\n" + rows("{v} ! pu"), None),
        ("hour,mult\n" + rows("{k},{v}"), None),
        ("hour,mult\n,-\n" + rows("{k},{v}"), 2),
        ("mult\n0.35\n0.5\nmult\n1.05\n1\n", None),
        (",".join(POINTS), None),
        (rows("2024-01-01 0{k}:00,{v}"), None),
        (rows("2024-01-01 0{k}:00,{v}"), 2),
        (rows("2024-01-01T0{k}:00:00+01:00,{v}"), None),
        (rows("2024 01 01 {k},{v}"), 2),
        (rows("1/1/2024 {k},{v},9"), 2),
        (rows("Hour {k},{v}"), 2),
        (rows("1 1 {k},{v}"), 2),
        (rows("45292.0{k},{v}"), None),
        (rows("1 Jan 2024 {k}:00 AM,{v}"), 2),
        (rows("2024-01-01 0{k}:00 {v}"), 2),
        (rows("2024-01-01 0{k}:00\t{v}", COMMAS), 2),
        ("Datum;Zeit;Last\n" + rows("01.01.2024;0{k}:00;{v}", COMMAS), None),
        ("date,hour,mult\n" + rows("2024-01-01,{k},{v}"), None),
    ],
)
def test_a_file_as_spreadsheets_save_it_is_repaired(text, column):
    found = read(text, column)
    assert list(found.values[0]) == DAY
    assert found.repairs


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1\xa0234,5\n950\n", [1234.5, 950]),
        ("1 234,5\n950,5\n", [1234.5, 950.5]),
        ("1,234.5\n950.5\n", [1234.5, 950.5]),
        ('"1,234.5"\n"2,000"\n', [1234.5, 2000]),
        ("1.234,5\n950,25\n", [1234.5, 950.25]),
        ("kW\n120,5\n98,3\n", [120.5, 98.3]),
        ("−0.5\n3,5E-01\n", [-0.5, 0.35]),
    ],
)
def test_numbers_are_read_as_their_country_writes_them(text, values):
    assert read(text, count=2).values[0].tolist() == values


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("120,5\n98,3\n77,1\n60,2\n", None, 'row 1: "120,5" is ambiguous'),
        ("1,234\n950\n1,020\n800\n", None, 'row 1: "1,234" in column 1 is ambiguous'),
        (rows("{k},{v}", COMMAS), 2, "both separators and decimal marks"),
        (rows("2024-01-01 0{k}:00,{v},9"), 3, "row 1: column 3 is ambiguous"),
        (rows("2024-01-01 0{k}:00,{v},9"), None, "holds a date or time"),
        (rows("{v},", COMMAS), None, "both separators and decimal marks"),
        (rows("{v}", COMMAS), 2, "there is no column 2"),
        ("1,95\n2,120\n3,80\n4,1050\n", None, '"1,95" is ambiguous'),
        (rows("{k},{v}"), 3, r"row \d: there is no column 3"),
        ("0.35\n\n1.05\n1\n", None, "row 2: there is no number here"),
        ("half\n0.5\n1.05\n1\n", None, "row 1: there is no number here"),
        ("O.35\n0.5\n1.05\n1\n2\n", None, 'row 1: "O.35" in column 1 is not a number'),
        ("t,p\n1,low\n2,0.5\n3,1\n4,1\n5,1\n", 2, 'row 2: "low" in column 2 is not a number'),
        ("1,0.35\n2,\n3,1.05\n4,1\n", 2, "row 2: the value in column 2 is missing"),
        ("1\t0.35\t9\n2\t\t9\n3\t1.05\t9\n4\t1\t9\n", 2, "row 2: the value in column 2 is missing"),
        ("NaN\n0.5\n1.05\n1\n2\n", None, 'row 1: "NaN" in column 1 is missing'),
        ("0.35\n#N/A\n1.05\n1\n2\n", None, "row 2: .* is missing"),
        ("0.35\n#DIV/0!\n1.05\n1\n2\n", None, "row 2: .* is not a number"),
        ("0.35\n(0.5)\n1.05\n1\n", None, "row 2: .* negative in a spreadsheet"),
        ("0.35\n1e999\n1.05\n1\n", None, "row 2: .* is not a number"),
        (rows("{v}%"), None, 'row 1: "0.35%" in column 1 is not a number'),
        ("\n\n", None, "holds no numbers"),
    ],
)
def test_what_cannot_be_known_is_refused_with_its_row(text, column, message):
    with pytest.raises(InputError, match=rf"day\.csv.*{message}"):
        read(text, column)


@pytest.fixture(scope="module")
def engine():
    dss = opendssdirect.NewContext()
    dss.Text.Command("new circuit.a")
    return dss


@settings(max_examples=150)
@given(st.randoms(use_true_random=True))
def test_a_file_that_opendss_reads_rightly_keeps_its_meaning(engine, tmp_path_factory, random):
    width, header = random.randint(1, 4), random.random() < 0.3
    mark = random.choice([",", ", ", " , ", " ", "   ", "\t", "\t\t", ",\t"])
    form = random.choice(["{:.3f}", "{:g}", "{:.2e}", '"{:.2f}"', "({:.2f} 2 /)", "{:.0f}"])
    lead = random.choice(["", "", "2024-01-01 01:00", "Mon", '"1 Jan"', "12:30"])
    tail = random.choice(["", "", " ! note", " kW", mark])
    lines = [
        mark.join(
            filter(None, [lead, *(form.format(random.uniform(-9, 500)) for _ in range(width))])
        )
        + tail
        for _ in range(8)
    ]
    text = "a title\n" * header + "\n".join(lines) + "\n"
    (path := tmp_path_factory.getbasetemp() / "day.csv").write_text(text, encoding="utf-8")
    first = 1 + bool(lead) + lead.startswith("2024")
    columns = range(first, first + width)
    for column in columns:
        array = f'[file="{path}" column={column} header={header}]'
        engine.Text.Command(f"new loadshape.s npts=6 mult={array}")
        found = read(text, column, 6, header, also=columns)
        assert list(found.values[0]) == pytest.approx(engine.LoadShape.PMult(), rel=1e-14), text
        assert (found.repairs, found.doubt) == ([], ""), text


def test_whole_numbers_stay_two_columns_if_a_later_line_takes_the_second(tmp_path):
    lines = "New Loadshape.s npts=2 mult=(file=a.csv)\n~ qmult=(file=a.csv col=2)"
    found = arrays(
        tmp_path, lines, {"a.csv": "1,35\n0,52"}, "loadshape.s.mult", "loadshape.s.qmult"
    )
    assert found == ([1, 0], [35, 52], [])


def test_decimal_commas_are_seen_among_thousands_of_zeros():
    assert list(read("0\n0\n0,5\n1\n" + "0\n" * 8756).values[0]) == [0, 0, 0.5, 1]


def test_a_column_that_only_seems_to_be_the_time_is_taken_with_a_warning():
    found = read(rows("{k},{v}"))
    assert (list(found.values[0]), found.doubt) == ([1, 2, 3, 4], "column 1 of day.csv")


@pytest.mark.parametrize(
    ("line", "properties"),
    [
        ("New Loadshape.s npts=2 interval=0 csvfile=a.csv", "hour mult"),
        ("New Loadshape.s npts=2 csvfile=a.csv interval=(1 1 -)", "hour mult"),
        ("New Loadshape.s npts=2 interval=0 pqcsvfile=a.csv", "hour mult qmult"),
        ("New Loadshape.s npts=2 MemoryMapping=yes pqcsvfile=a.csv", "mult qmult"),
        ("New TShape.s npts=2 sinterval=0 csvfile=a.csv", "hour temp"),
        ("New PriceShape.s npts=2 hour=(file=a.csv) price=(file=a.csv col=2)", "hour price"),
        ("New XYCurve.s npts=2 csvfile=a.csv", "xarray yarray"),
        ("New GrowthShape.s npts=2 csvfile=a.csv", "year mult"),
        ("New TCC_Curve.s npts=2 C_array=(file=a.csv) T_array=(file=a.csv 2)", "c_array t_array"),
        ("New Capacitor.s bus1=end kV=0.4 numsteps=2 kvar=(file=a.csv)", "kvar"),
    ],
)
def test_every_kind_of_object_reads_a_repaired_file(line, properties, tmp_path):
    text = "a;b;c\r\n1;0,5;7\r\n\r\n4;2,25;8\r\n".encode("utf-8-sig")
    names = [f"{line.split()[1]}.{name}" for name in properties.split()]
    *held, codes = arrays(tmp_path, line, {"a.csv": text}, *names)
    assert held == [[1, 4], [0.5, 2.25], [7, 8]][: len(names)]
    assert codes == ["data-repaired"]


@pytest.mark.parametrize(
    ("lines", "mult", "codes"),
    [
        ("mult=[1 2 3]", [1, 2, 3], ["npts-repaired"]),
        ("mult=[1 2 3] npts=3", [1, 2, 3], ["npts-repaired"]),
        ("mult=(file=a.csv)\n~ npts=2", [1, 2], ["npts-repaired"]),
        ("csvfile=a.csv npts=2", [1, 2], ["npts-repaired"]),
        ("sngfile=a.sng", [1, 2, 3], ["npts-repaired"]),
        ("npts=2 csvfile=a.csv", [1, 2], []),
        ("npts=(1 2 +) pmult=(sngfile=a.sng)", [1, 2, 3], []),
        ("npts=9 csvfile=a.csv", [1, 2, 3], ["too-few-rows"]),
        ("npts=3 mult=[1 2]", [1, 2, 0], ["npts-differs"]),
        ("npts=1 mult=[1]\nLoadshape.s.npts=3\nLoadshape.s.csvfile=a.csv", [1, 2, 3], []),
        ("npts=1 mult=[1]\nLoadshape.s.npts=900000", [1], ["too-few-rows"]),
        ("like=default npts=2 csvfile=a.csv", [1, 2], []),
    ],
)
def test_npts_may_be_missing_late_or_too_high(lines, mult, codes, tmp_path):
    files = {"a.csv": "1\n2\n3", "a.sng": struct.pack("3f", 1, 2, 3)}
    assert arrays(tmp_path, "New Loadshape.s " + lines, files, "loadshape.s.mult") == (mult, codes)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("npts=3 mult=[1 2 3] qmult=(file=Kvar.csv)", "Kvar.csv, row 2: the qmult .* after 2"),
        ("npts=2 pqcsvfile=Kvar.csv", r"M.dss, line 13: Kvar.csv, row \d: there is no column 2"),
        ("npts=2 mult=(file=Kvar.csv col=B)", "column is a number from 1 up"),
        ("npts=2 csvfile=day.xlsx", "day.xlsx is not a text file, but a workbook"),
    ],
)
def test_a_message_names_the_users_file(line, message, tmp_path):
    files = {"Kvar.csv": "0.5\n0.2\n", "day.xlsx": b"PK\x03\x04"}
    with pytest.raises(InputError, match=message):
        read_script(write(tmp_path, {"M.dss": f"{CLEAN}New Loadshape.s {line}", **files}))


@pytest.mark.parametrize(
    "text",
    [
        "mid, 1.5, -2\nend 3 4 ! a remark\nnowhere 1 1",
        "Bus;X;Y\nmid;1,5;-2\n;;\nend;3;4\nlv;;",
        'Map of the lane\n\nname,x,y\n"mid","1,5","-2"\nend,3,4,tall pole\nlv,#N/A,1\nlv',
        "mid\t1,5\t-2\nend\t3\t4\nlv\t\t5",
        "mid 1,5 -2,0\nend 3,0 4,0\nlv 7",
        "mid x=1.5 y=-2\nend x=3 y=4\nlv 1e999 2",
    ],
)
def test_buses_get_the_coordinates_that_a_file_gives_and_no_others(text, tmp_path):
    master = write(tmp_path, {"M.dss": CLEAN + "BusCoords xy.csv", "xy.csv": text})
    with opened(master) as session:
        assert session.call(coordinates) == {"mid": (1.5, -2), "end": (3, 4)}


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04", b"mid,1,5,2,5\n", b"just words\n"])
def test_a_useless_coordinate_file_is_a_warning(content, tmp_path):
    lines = "LatLongCoords xy.csv\nSetBusXY end x=NULL y=1\nSetBusXY bus=mid x=3"
    with opened(write(tmp_path, {"M.dss": CLEAN + lines, "xy.csv": content})) as session:
        assert session.call(coordinates) == {}
        assert [warning.code for warning in session.warnings] == ["no-coordinates"]


@pytest.mark.parametrize(
    "formula", ["50", "100 2 /", "3 sqrt 2 swap ^", "30 sin pi * inv", "2 7 - sqr ln", "1 2 atan2"]
)
def test_a_formula_has_the_engines_value(formula, engine):
    engine.Text.Command(f"new loadshape.f npts=1 mult=[({formula})]")
    assert evaluate(formula) == pytest.approx(engine.LoadShape.PMult()[0], rel=1e-11)
    assert math.isnan(evaluate(formula + " 0 /"))
