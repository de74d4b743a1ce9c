"""Every load and DER model, against OpenDSS's own differences.

Loading a feeder already compares each device's current with the engine's.
"""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsstools
from tests.circuits import (
    BANDS,
    WIRINGS,
    ZIPV,
    assert_exact,
    feeder_of,
    line_with,
    random_circuit,
    wired,
)

EVERY_BAND = pytest.mark.parametrize("band", BANDS)


def on_every_wiring(kind, properties, **options):
    """One device on each wiring, with `properties` given after it."""
    lines = [f"New {kind}.d{k} {wired(name)} {properties}" for k, name in enumerate(WIRINGS)]
    return feeder_of(line_with("\n".join(lines), **options))


@EVERY_BAND
@pytest.mark.parametrize("model", range(1, 9))
def test_loads_are_exact(model, band):
    law = f"model={model} CVRwatts=0.8 CVRvars=3 {ZIPV} {BANDS[band]}"
    feeder = on_every_wiring("Load", f"kW=150 kvar=60 {law}", end="Set LoadMult=0.8\nSolve")
    assert_exact(feeder, wrt="p,q,pset,qset", sample=2)


@pytest.mark.parametrize("model", range(1, 9))
def test_loads_below_vlowpu_are_impedances(model):
    law = f"model={model} {ZIPV} vlowpu=1.2 vminpu=1.3 vmaxpu=1.4"
    assert_exact(on_every_wiring("Load", f"kW=150 kvar=60 {law}", end="Set LoadMult=0.8\nSolve"))


def test_a_zip_load_is_exact_as_it_fades_out():
    load = f"New Load.z {wired('3-phase wye')} kW=20 model=8 ZIPV=[0 0 1 0 0 1 1.005]"
    feeder = feeder_of(line_with(load))
    assert 1 < -feeder.devices.p_kw["load.z"] < 19
    assert_exact(feeder)


@EVERY_BAND
@pytest.mark.parametrize("model", ["1", "2", "4", "5", "7", "7 Balanced=yes"])
def test_generators_are_exact(model, band):
    law = f"kW=120 kvar=40 model={model} {BANDS[band]}"
    feeder = on_every_wiring("Generator", law, end="Set GenMult=0.9\nSolve")
    assert_exact(feeder, wrt="p,q,pset,qset", sample=2)


@EVERY_BAND
@pytest.mark.parametrize("law", ["model=1", "model=2", "Balanced=yes", "LimitCurrent=yes"])
@pytest.mark.parametrize(
    ("kind", "power"),
    [("PVSystem", "Pmpp=150"), ("Storage", "kWrated=150 kWhrated=500 %stored=50 kW=-100")],
)
def test_inverters_at_set_power_are_exact(kind, power, law, band):
    feeder = on_every_wiring(kind, f"{power} kVA=200 kvar=30 {law} {BANDS[band]}")
    assert_exact(feeder, wrt="p,q,pset,qset", sample=2)


@pytest.mark.parametrize(
    "body",
    [
        "New Storage.s bus1=end kV=12.47 kWrated=500 kVA=500",
        "New Storage.s bus1=end kV=12.47 kWrated=500 kVA=500 state=charging %stored=100",
        "New PVSystem.s bus1=end kV=12.47 Pmpp=500 kVA=400 pf=0.9 PFPriority=yes",
        "New PVSystem.s bus1=end kV=12.47 Pmpp=500 kVA=500 irradiance=0.1 kvar=50",
        "New Generator.s bus1=end kV=12.47 kW=500 DispMode=Loadlevel DispValue=2",
        "New Generator.s bus1=end kV=12.47 kW=500 UseFuel=yes FuelkWh=1 %Fuel=0",
        "New Isource.s bus1=end amps=10 angle=20",
        "New Isource.s bus1=end.1 bus2=mid.1 phases=1 amps=10",
        "New Load.s bus1=end kV=12.47 kW=0 kvar=0",
        "New Load.s bus1=end.1.2.3.4 kV=12.47 kW=300\nNew Reactor.n bus1=end.4 phases=1 r=20 x=0",
        "New Load.s bus1=end kV=12.47 kW=300\nSet LoadModel=Admittance",
        "New Load.s bus1=end kV=12.47 kW=300\nSet Year=4",
        "New Fault.s bus1=end.1 r=300",
    ],
)
def test_devices_in_special_states_are_exact(body):
    assert_exact(feeder_of(line_with(body)))


@pytest.mark.parametrize("kind", ["Load", "Generator", "PVSystem", "Storage"])
@pytest.mark.parametrize(
    "order",
    ["bus1=end", "bus1=end.1 phases=1", "kV=7.2 phases=1 bus1=end.1", "bus1=end conn=delta"],
)
def test_a_base_is_the_engines_in_whatever_order_the_properties_come(kind, order):
    power = "Pmpp=100 kVA=100" if kind == "PVSystem" else "kW=20"
    feeder = feeder_of(line_with(f"New {kind}.d {order} {power}"))
    assert_exact(feeder, wrt="p,pset", inject="end")


@pytest.mark.parametrize("conn", ["wye", "delta"])
@pytest.mark.parametrize("slip", ["kW=400", "kW=-300", "SlipOption=fixed", "kW=900 MaxSlip=0.005"])
def test_induction_machines_are_exact(conn, slip):
    machine = f"New IndMach012.m bus1=end conn={conn} kV=12.47 kVA=600 kW=400 {slip}"
    feeder = feeder_of(line_with(machine))
    assert_exact(feeder)
    assert_exact(feeder, wrt="pset", sample="all")


@pytest.mark.parametrize(
    "unit",
    [
        "Storage.g kWrated=900 kWhrated=5000 state=discharging conn=delta",
        "Storage.g kWrated=900 kWhrated=5000 state=discharging conn=wye",
        "PVSystem.g Pmpp=900 conn=delta",
    ],
)
def test_a_grid_forming_inverter_carries_an_island(unit):
    body = f"""
        New Transformer.t buses=[gen end] conns=[wye wye] kVs=[4.16 12.47] kVAs=[1e3 1e3] xhl=4
        New Transformer.ground buses=[end spare] conns=[wye delta] kVs=[12.47 4.16] kVAs=[1e3 1e3]
        New {unit} bus1=gen kV=4.16 kVA=900 ControlMode=GFM
        Open Line.a 1"""
    feeder = feeder_of(line_with(body))
    assert feeder.nodes.vm_pu["mid.1"] > 0.9
    assert_exact(feeder, inject="mid,end")


UPFC = """
    New XYCurve.loss npts=3 xarray=[0.9 1 1.1] yarray=[1.01 1.008 1.01]
    New UPFC.u phases=1 bus1=end.1 bus2=out.1 refkV=7.25 mode=1 losscurve=loss Xs=5 VHLimit=9e3 VLLimit=5e3 kvarLimit=1e3
    New Load.out bus1=out.1 phases=1 kV=7.2 kW=50"""  # noqa: E501


def test_an_unmodelled_device_is_refused_by_name():
    with pytest.raises(dsstools.InputError, match=r"(?s)upfc\.u.*--hold-unsupported"):
        feeder_of(line_with(UPFC))


def test_an_opened_device_that_the_engine_still_feeds_is_refused():
    with pytest.raises(dsstools.InputError, match=r"load\.mid: .*disabled"):
        feeder_of(line_with(end="Open Load.mid 1\nSolve"))


def test_a_false_solution_is_refused():
    load = "New Load.s bus1=end.1.2.3.4 kV=12.47 kW=300 Rneut=0"
    with pytest.raises(dsstools.NoSolutionError, match=r"(?s)end\.4.*load\.s.*Rneut=0"):
        feeder_of(line_with(load))


def test_a_dispatched_fleet_is_held():
    fleet = """New Storage.s bus1=end kV=12.47 kWrated=300 kWhrated=2000
        New StorageController.c element=line.a modedis=peakshave kwtarget=400"""
    feeder = feeder_of(line_with(fleet))
    assert feeder.devices.p_kw["storage.s"] > 50
    assert any("storagecontroller.c" in line for line in feeder.warnings)
    assert_exact(feeder)


def test_an_unmodelled_device_can_be_held_at_its_current():
    feeder = feeder_of(line_with(UPFC), hold_unsupported=True)
    assert any("upfc.u" in line and "held" in line for line in feeder.warnings)
    assert feeder.summary()["residual_a"] < 1e-6
    assert dsstools.sensitivities(feeder).dvm_dp.at["out.1", "out.1"] > 0


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_random_circuits_are_exact(seed):
    validation = dsstools.validate(feeder_of(random_circuit(seed)), sample=2, seed=seed)
    assert validation.passed, validation
