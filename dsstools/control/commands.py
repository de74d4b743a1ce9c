"""The OpenDSS commands that switch local controls off and hold set points."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from dsstools.extract.ders import Der, DerInventory
from dsstools.script import Script
from dsstools.script.syntax import Parameter

_NOT_IDLE_KW = 1e-6


def prepare(inventory: DerInventory, script: Script, *, in_time: bool) -> Iterator[str]:
    """Give the solver room and precision, and leave any mode that is no power flow."""
    modes = [text for text, _, _ in script.commands if text.lower().startswith("set mode=")]
    if modes and not in_time and not modes[-1].lower().startswith("set mode=s"):
        yield "Set Mode=Snapshot"
    yield f"Set MaxIterations=500 MaxControlIter=500 Tolerance={max(inventory.tolerance, 1e-8):.3g}"


def take_over(inventory: DerInventory) -> Iterator[str]:
    """Switch every local control off, with the capacitors as they are."""
    if inventory.volt_watt:
        # Volt-watt's last limit outlives its control, until a time step ends. This one is empty.
        yield from ("_SolveDirect", "Set h=0", "CleanUp", f"Set h={inventory.step_seconds:.12g}")
    yield from (f"Disable {kind}.*" for kind in inventory.controls)
    for name, (states, closed) in inventory.capacitors.items():
        yield f"Edit {_word(name)} states=[{states}]"
        yield f"{'Close' if closed else 'Open'} {_word(name)} term=1"


def solve(*, in_time: bool) -> list[str]:
    """Solve without moving the clock."""
    return ["_InitSnap", "_SolveNoControl"] if in_time else ["Solve"]


def set_tap(element: str, winding: int, ratio: float) -> str:
    """Put a winding at a ratio."""
    return f"Edit {_word(element)} wdg={winding} tap={ratio:.12g}"


def set_power(der: Der, power: complex, *, in_time: bool) -> Iterator[str]:
    """Hold a DER at these kW and kvar."""
    edit, row, p = f"Edit {_word(der.name)}", der.row, power.real
    kvar = f"kvar={power.imag + 0:.10g}"
    if row is None:
        yield f"{edit} kW={p:.10g} {kvar}"
    elif der.kind == "pvsystem":
        curtailed = p < der.p_range[1] - 1e-9 * der.kva
        yield f"{edit} %Pmpp={100 * p / row['Pmpp'] if curtailed else row['%Pmpp']:.10g} {kvar}"
    elif der.kind == "storage":
        if not row["State"] and p == der.power.real:
            p = 0  # which is to idle, and draw the idling loss
        elif abs(p) < _NOT_IDLE_KW:
            p = _NOT_IDLE_KW if der.p_range[1] > 0 else -_NOT_IDLE_KW
        yield f"{edit} DispMode=External kW={p:.10g} {kvar}"
    elif der.power.real >= 0:
        if in_time:  # A shape of actual kW would outlive status=fixed.
            yield f"{edit} status=variable yearly=default daily=default duty=default"
        law = " model=1 Vminpu=0 Vmaxpu=10" if row["model"] == 3 else ""
        limits = f"minkvar={der.q_range[0]:.10g} maxkvar={der.q_range[1]:.10g}"
        yield f"{edit}{law} status=fixed kVA={der.kva:.10g} kW={p:.10g} {kvar} {limits}"


def split(
    der: Der, terminals: Sequence[str], kv: float, band: Sequence[float]
) -> tuple[list[Der], list[str]]:
    """A generator for each phase of a DER, and the commands that put them in its place.

    OpenDSS shares a unit's power equally between its phases, so this is the only way to part them.
    """
    count = len(terminals)
    part = replace(
        der,
        power=der.power / count,
        kva=der.kva / count,
        p_range=(der.p_range[0] / count, der.p_range[1] / count),
        q_range=(der.q_range[0] / count, der.q_range[1] / count),
        full_vars_kw=der.full_vars_kw / count,
        row=None,
    )
    stem = der.name.replace(".", "_")
    parts = [replace(part, name=f"generator.{stem}_{k + 1}") for k in range(count)]
    law = f"kV={kv:.10g} Vminpu={band[0]:.6g} Vmaxpu={min(band[1], 10):.6g} status=fixed"
    commands = [
        f"New {_word(own.name)} phases=1 bus1={_word(terminal)} {law} kVA={part.kva:.10g}"
        for own, terminal in zip(parts, terminals, strict=True)
    ]
    return parts, [f"Disable {_word(der.name)}", *commands]


def _word(text: str) -> str:
    """A name as one parameter, whatever it holds."""
    return str(Parameter("", text))
