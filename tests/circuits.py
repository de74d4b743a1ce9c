"""Small circuits for tests: a weak 12.47 kV line to hang devices on, and random feeders."""

import random

import dsstools
from dsstools.feeder.loading import run_script
from dsstools.script import script_from_text

LINE = """
New Circuit.test basekV=12.47 pu={pu} bus1=grid mvasc3=200 mvasc1=180
New Linecode.oh nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=3 c0=1.5 units=km normamps=300
New Line.a bus1=grid bus2=mid linecode=oh length=3 units=km
New Line.b bus1=mid bus2=end linecode=oh length=2 units=km
New Load.mid bus1=mid.1 phases=1 kV=7.2 kW=300 kvar=90 vminpu=0.7 vmaxpu=1.3
New Load.end bus1=end.2.3 phases=1 conn=delta kV=12.47 kW=200 kvar=80 vminpu=0.7 vmaxpu=1.3
New XYCurve.vv npts=4 xarray=[0.5 0.92 1.08 1.5] yarray=[1 1 -1 -1]
New XYCurve.vw npts=4 xarray=[0.5 0.95 1.15 1.5] yarray=[1 1 0 0]
{body}
Set VoltageBases=[12.47 4.16 0.48 0.208]
CalcVoltageBases
Set MaxIterations=500 MaxControlIter=500
{end}
"""

WIRINGS = {
    "1-phase wye": "bus1={bus}.1 phases=1 kV={ln}",
    "1-phase wye, line to line": "bus1={bus}.1.2 phases=1 kV={ll}",
    "2-phase wye": "bus1={bus}.1.3 phases=2 kV={ll}",
    "3-phase wye": "bus1={bus} phases=3 kV={ll}",
    "1-phase delta": "bus1={bus}.3.1 phases=1 conn=delta kV={ll}",
    "2-phase delta": "bus1={bus}.1.2.3 phases=2 conn=delta kV={ll}",
    "3-phase delta": "bus1={bus} phases=3 conn=delta kV={ll}",
}

# A band for a device near 1 pu to be below, inside or above.
BANDS = {
    "below": "vminpu=1.15 vmaxpu=1.25",
    "inside": "vminpu=0.75 vmaxpu=1.25",
    "above": "vminpu=0.6 vmaxpu=0.8",
}

ZIPV = "ZIPV=[0.3 0.5 0.2 0.6 -0.2 0.6 0.4]"


def wired(wiring, bus="end", kv=12.47):
    """The properties that connect a device."""
    return WIRINGS[wiring].format(bus=bus, ll=kv, ln=round(kv / 3**0.5, 4))


def line_with(body="", *, pu=1.02, end="Solve"):
    """The script of the weak line, with more elements."""
    return LINE.format(body=body, pu=pu, end=end)


def feeder_of(text, **options):
    """Load a script given as text."""
    return run_script(script_from_text(text), "test", **options)


def random_circuit(seed, *, every_mode=False):
    """The script of a small feeder with loops, taps, and any device on any connection.

    `every_mode` adds inverters in the rarer modes, and takes some time steps for their history.
    """
    rng = random.Random(seed)
    lines = _random_network(rng)
    buses = {"mid": 12.47, "end": 12.47, "far": 12.47, "low": 4.16}
    for k in range(rng.randint(3, 7)):
        bus = rng.choice(list(buses))
        lines += rng.choice(_DEVICES)(rng, f"d{k}", bus, buses[bus])
    pu, end = round(rng.uniform(0.99, 1.04), 3), "Solve"
    if every_mode:
        lines += _rarer_modes(rng, seed)
        end = f"Set Mode=Daily StepSize=10s Number={rng.randint(3, 7)}\nSolve"
    return line_with("\n".join(lines), pu=pu, end=end)


CONTROL_MODES = [
    "mode=voltvar",
    "mode=voltwatt",
    "mode=dynamicreaccurr",
    "mode=wattpf",
    "mode=wattvar",
    "mode=avr",
    "mode=gfm",
    "combimode=vv_vw",
    "combimode=vv_drc",
]
CONTROL_OPTIONS = {
    "voltage_curvex_ref": ["rated", "avg", "ravg"],
    "rateofchangemode": ["inactive", "lpf", "risefall"],
    "voltwattyaxis": ["pavailablepu", "pmpppu", "pctpmpppu", "kvaratingpu"],
    "refreactivepower": ["varaval", "varmax"],
    "monvoltagecalc": ["avg", "max", "min"],
}


def _rarer_modes(rng, seed):
    lines = [
        "New LoadShape.sun npts=8 sinterval=10 mult=[0.3 0.5 0.7 0.9 0.8 0.6 0.5 0.4]",
        "New XYCurve.pf npts=3 xarray=[0 0.1 1.2] yarray=[-1 -0.99 -0.8]",
        "New XYCurve.wv npts=3 xarray=[0 0.1 1.2] yarray=[0 0 -0.7]",
    ]
    for k, bus in enumerate(["mid", "far"]):
        mode = CONTROL_MODES[(2 * seed + k) % len(CONTROL_MODES)]
        wirings = ["3-phase delta"] + ["1-phase wye", "3-phase wye"] * (mode != "mode=gfm")
        unit = f"{_inverter(rng, 'PVSystem', f'm{k}')} {wired(rng.choice(wirings), bus)} daily=sun"
        options = " ".join(f"{name}={rng.choice(own)}" for name, own in CONTROL_OPTIONS.items())
        lines += [
            unit + " ControlMode=GFM AmpLimit=50" * (mode == "mode=gfm"),
            f"New InvControl.m{k} DERList=[PVSystem.m{k}] {mode} {options} vvc_curve1=vv"
            " voltwatt_curve=vw wattpf_curve=pf wattvar_curve=wv avgwindowlen=30s LPFtau=15"
            " RiseFallLimit=0.02 DbVMin=1 DbVMax=1 ArGraLowV=20 ArGraHiV=10 Vsetpoint=1.01"
            f" DynReacAvgWindowLen=30s hysteresis_offset={rng.choice([0, -0.02])}",
        ]
    return lines


def _random_network(rng):
    conns = rng.choice(["delta wye", "wye wye"])
    lines = [
        f"New Transformer.step buses=[mid low] conns=[{conns}] kVs=[12.47 4.16] kVAs=[2000 2000]"
        f" xhl=5 %imag=0.5 %noloadloss=0.2 taps=[{rng.choice([1, 1.0125])} 1]",
        "New Line.c bus1=reg bus2=far linecode=oh length=1.5 units=km",
        f"New Capacitor.c bus1=far kV=12.47 kvar=150 conn={rng.choice(['wye', 'delta'])}",
    ]
    control = f"winding=2 vreg={rng.randint(119, 124)} band=3 ptratio=60"
    if rng.random() < 0.5:
        lines.append("New Transformer.r buses=[end reg] kVs=[12.47 12.47] kVAs=[5e3 5e3] xhl=0.5")
        lines.append(f"New RegControl.r transformer=r {control}")
    else:
        for k in (1, 2, 3):
            ends = f"buses=[end.{k} reg.{k}] kVs=[7.2 7.2] kVAs=[2e3 2e3]"
            lines.append(f"New Transformer.r{k} phases=1 {ends} xhl=0.5")
            lines.append(f"New RegControl.r{k} transformer=r{k} {control}")
    if rng.random() < 0.4:
        lines.append("New Line.loop bus1=mid bus2=far linecode=oh length=9 units=km")
    if rng.random() < 0.3:
        lines.append("New Vsource.second bus1=far basekV=12.47 pu=1.01 mvasc3=15 mvasc1=12")
    return lines


def _anyhow(rng, bus, kv):
    return f"{wired(rng.choice(list(WIRINGS)), bus, kv)} {rng.choice(list(BANDS.values()))}"


def _load(rng, name, bus, kv):
    power = f"kW={rng.randint(20, 250)} kvar={rng.randint(5, 90)}"
    law = f"model={rng.randint(1, 8)} CVRwatts=0.8 CVRvars=3 {ZIPV}"
    return [f"New Load.{name} {_anyhow(rng, bus, kv)} {power} {law}"]


def _generator(rng, name, bus, kv):
    power = f"kW={rng.randint(20, 200)} kvar={rng.randint(5, 60)}"
    model = rng.choice([1, 2, 4, 5, 7])
    return [f"New Generator.{name} {_anyhow(rng, bus, kv)} {power} model={model}"]


def _pv_bus(rng, name, bus, kv):
    wiring = wired(rng.choice(["1-phase wye", "3-phase wye", "3-phase delta"]), bus, kv)
    limit, target = rng.choice([20, 400]), round(rng.uniform(1, 1.02), 4)
    held = f"model=3 Vpu={target} maxkvar={limit} minkvar=-{limit}"
    return [f"New Generator.{name} {wiring} kW=100 {held}"]


def _inverter(rng, kind, name):
    if kind == "PVSystem":
        return f"New PVSystem.{name} Pmpp={rng.randint(100, 190)} kVA=200"
    watts = rng.choice([-120, 150])
    return f"New Storage.{name} kWrated=180 kVA=200 kWhrated=500 %stored=50 kW={watts}"


def _plain_inverter(rng, name, bus, kv):
    unit = _inverter(rng, rng.choice(["PVSystem", "Storage"]), name)
    law = rng.choice(["model=1", "model=2", "Balanced=yes", "LimitCurrent=yes"])
    return [f"{unit} {_anyhow(rng, bus, kv)} kvar={rng.randint(-40, 40)} {law}"]


def _smart_inverter(rng, name, bus, kv):
    kind = rng.choice(["PVSystem", "Storage"])
    wiring = wired(rng.choice(["1-phase wye", "3-phase wye", "3-phase delta"]), bus, kv)
    mode = rng.choice(["mode=voltvar", "mode=voltwatt", "combimode=vv_vw"])
    reference = rng.choice(["varmax", "varaval"])
    monitor = rng.choice(["avg", "max", "min"])
    return [
        f"{_inverter(rng, kind, name)} {wiring} WattPriority={rng.choice(['yes', 'no'])}",
        f"New InvControl.{name} DERList=[{kind}.{name}] {mode} vvc_curve1=vv voltwatt_curve=vw"
        f" RefReactivePower={reference} monVoltageCalc={monitor}",
    ]


def _exp_inverter(rng, name, bus, kv):
    wiring = wired(rng.choice(["1-phase wye", "3-phase wye"]), bus, kv)
    return [
        f"{_inverter(rng, 'PVSystem', name)} {wiring}",
        f"New ExpControl.{name} PVSystemList=[{name}] Vreg=1.01 Slope={rng.randint(5, 20)}",
    ]


def _machine(rng, name, bus, kv):
    slip = rng.choice(["variableslip", "fixedslip"])
    return [f"New IndMach012.{name} bus1={bus} kV={kv} kW=150 kVA=200 SlipOption={slip}"]


def _current_source(rng, name, bus, kv):
    return [f"New Isource.{name} bus1={bus} amps={rng.randint(1, 5)} angle={rng.randint(-90, 90)}"]


_DEVICES = [
    *[_load] * 3,
    *[_smart_inverter] * 3,
    _generator,
    _pv_bus,
    _plain_inverter,
    _exp_inverter,
    _machine,
    _current_source,
]


def assert_exact(feeder, *, sample=3, **options):
    """Check a few columns of each matrix against OpenDSS, all of which it must resolve."""
    validation = dsstools.validate(feeder, sample=sample, **options)
    assert validation.passed, validation
    assert validation.table["columns"].sum() > 0
    assert not validation.warnings
    return validation
