"""Take the steps of a series, and linearise each."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dsstools.errors import DssToolsError, InputError, NoSolutionError, WarningText, about
from dsstools.feeder.clock import Clock
from dsstools.feeder.feeder import Feeder
from dsstools.feeder.loading import read_session
from dsstools.feeder.names import listed
from dsstools.model.algebra import Names, Reals
from dsstools.opendss.driver.clock import end_step, enter_mode, move_clock
from dsstools.opendss.driver.driver import Driver
from dsstools.opendss.process.pool import Stopped
from dsstools.opendss.reading.shapes import stored_energy
from dsstools.script import Script
from dsstools.sensitivity.linearisation import Linearisation, matrix_name
from dsstools.sensitivity.request import linearise

SELECTIONS = ("inject", "observe", "taps")


@dataclass(frozen=True)
class Block:
    """Consecutive steps, which begin from the state that the script leaves."""

    script: Script
    hold_unsupported: bool
    options: Mapping[str, Any]  # those of `linearise`
    clock: Clock
    steps: range


@dataclass(frozen=True)
class TimeStep:
    """What is kept of a step. One that failed has an `error`, and nothing else."""

    number: int
    error: str = ""
    error_kind: str = ""
    matrices: dict[str, tuple[Names, Names, Reals]] = field(default_factory=dict)
    outputs: dict[str, tuple[Names, Reals]] = field(default_factory=dict)
    taps: dict[str, float] = field(default_factory=dict)
    storage: dict[str, tuple[float, float]] = field(default_factory=dict)
    vm_range_pu: tuple[float, float] = (np.nan, np.nan)
    dead_nodes: int = 0
    warnings: tuple[WarningText, ...] = ()


def take_steps(block: Block) -> Generator[TimeStep, None, None]:
    """Each step in turn. One that fails leaves the circuit ready for the next."""
    with Driver(block.script) as driver:
        clock = block.clock
        driver.call(enter_mode, clock.mode, clock.step_seconds, delays=clock.delays)
        absent: dict[tuple[str, ...], dict[str, list[str]]] = {}
        for number in block.steps:
            try:
                yield _take_step(driver, block, number, absent)
            except Stopped as stop:
                error = f"{stop}, at hour {block.clock.hour(number):g}"
                yield from (
                    TimeStep(rest, error, "Stopped") for rest in range(number, block.steps.stop)
                )
                return
            except DssToolsError as error:
                yield TimeStep(number, str(error), type(error).__name__)


def take_block(block: Block) -> list[TimeStep]:
    """`take_steps`, for a worker."""
    return list(take_steps(block))


def linearise_without(
    feeder: Feeder, options: Mapping[str, Any], absent: Mapping[str, list[str]]
) -> Linearisation:
    """`linearise`, leaving some names out of each selection, even if that is all of them."""
    kept = {
        key: [name for name in listed(options[key]) if name not in names]
        for key, names in absent.items()
        if names
    }
    linear = linearise(feeder, **{**options, **{key: names or None for key, names in kept.items()}})
    emptied = {key for key, names in kept.items() if not names}
    if not emptied:
        return linear
    outputs, inputs = dict(linear.outputs), dict(linear.inputs)
    for of, output in outputs.items():
        if "observe" in emptied and not output.sites.fixed:
            outputs[of] = output.rows(slice(0))
    for wrt, cause in inputs.items():
        if ("taps" in emptied) if wrt == "tap" else ("inject" in emptied and not cause.sites.fixed):
            inputs[wrt] = cause.columns(np.zeros(0, int))
    return replace(linear, outputs=outputs, inputs=inputs)


def _take_step(
    driver: Driver,
    block: Block,
    number: int,
    absent: dict[tuple[str, ...], dict[str, list[str]]],
) -> TimeStep:
    driver.apply(partial(move_clock, seconds=block.clock.seconds(number)))
    storage = driver.call(stored_energy)
    try:
        feeder = read_session(driver, None, hold_unsupported=block.hold_unsupported)
    except Stopped:
        raise
    except DssToolsError:
        driver.call(end_step)
        raise
    driver.call(end_step)

    network, dead = feeder.network, feeder.dead_nodes
    vm = (np.abs(feeder.point.voltage) / network.nodes.base_v)[~network.neutral(feeder.point)]
    if not vm.size:
        raise NoSolutionError("every node is near 0 V: the source is off, or the voltage collapsed")
    if dead not in absent:
        absent[dead] = _absent(feeder, block.options) if dead else {}
    linear = linearise_without(feeder, block.options, absent[dead])
    cut_off = sorted(set(dead) - set(driver.dead_nodes))
    named = dict.fromkeys(name for names in absent[dead].values() for name in names)
    warnings = [
        *feeder.warnings[len(driver.warnings) :],
        *linear.warnings(),
        *about(cut_off, "de-energised", "de-energised, and left out of the matrices"),
        *about(named, "asked-de-energised", "asked for, but de-energised"),
    ]
    matrices = linear.matrices()
    return TimeStep(
        number,
        matrices={
            matrix_name(of, wrt): (o.sites.labels, i.sites.labels, matrices[matrix_name(of, wrt)])
            for of, o in linear.outputs.items()
            for wrt, i in linear.inputs.items()
        },
        outputs={of: (o.sites.labels, o.value) for of, o in linear.outputs.items()},
        taps=feeder.provenance()["tap_positions"],
        storage=storage,
        vm_range_pu=(vm.min(), vm.max()),
        dead_nodes=len(dead),
        warnings=tuple(warnings),
    )


def _absent(feeder: Feeder, options: Mapping[str, Any]) -> dict[str, list[str]]:
    """The names in each selection that pick nothing while these nodes are dead."""

    def refused(key: str, names: list[str]) -> list[str]:
        try:
            linearise(feeder, **{**options, "method": "sparse", **unselected, key: names})
        except InputError:
            half = len(names) // 2
            return refused(key, names[:half]) + refused(key, names[half:]) if half else names
        return []

    unselected = dict.fromkeys(SELECTIONS)
    return {key: refused(key, listed(options[key])) for key in SELECTIONS if options[key]}
