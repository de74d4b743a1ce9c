"""Prove a feeder's sensitivities against OpenDSS."""

import threading
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from dsstools.errors import InputError, warn
from dsstools.feeder.feeder import Feeder
from dsstools.model.algebra import Reals
from dsstools.parallel import Progress
from dsstools.sensitivity.linearisation import Linearisation, matrix_name
from dsstools.sensitivity.request import SensitivityOptions, linearise, with_sensitivity_options
from dsstools.sensitivity.result import Sensitivities
from dsstools.validation.differences import Score, score_columns
from dsstools.validation.engines import map_columns
from dsstools.validation.reference import Column, Reference
from dsstools.validation.result import Validation, tabulate
from dsstools.validation.steps import StepSizes

SMALL_FEEDER_NODES = 500
USUAL_SAMPLE = 50


@with_sensitivity_options
def validate(
    feeder: Feeder,
    result: Sensitivities | None = None,
    *,
    sample: int | str = "auto",
    seed: int = 0,
    limit_percent: float = 0.01,
    jobs: int | None = None,
    progress: Progress = None,
    **asked: Unpack[SensitivityOptions],
) -> Validation:
    """Compare sensitivities with central differences from OpenDSS, through its own control loop.

    Args:
        feeder: From `load` or `from_opendss`.
        result: Matrices to check, such as saved ones. Their labels and options then stand in for
            those from `of` to `method`, which are as for `sensitivities`.
        sample: How many columns of each input to check, or `all`. `auto` is all of them up to 500
            nodes, and 50 above.
        seed: Chooses the sample.
        limit_percent: The largest MAPE that passes. The worst error may be ten times this.
        jobs: How many engines to run at once. By default one for each core, where that pays.
        progress: Called with the numbers of columns done and in all.
    """
    if not limit_percent >= 0:
        raise InputError(f"the limit must be a percentage of 0 or more, not {limit_percent}")
    linear = linearise(feeder, **asked) if result is None else _like(feeder, result)
    columns = _sample(linear, sample, seed)
    scores = _score_all(linear, result, columns, jobs, progress)
    validation = tabulate(linear, columns, scores, limit_percent, seed)
    warn(validation.warnings)
    return validation


def _like(feeder: Feeder, result: Sensitivities) -> Linearisation:
    """The linearisation that has a result's outputs, inputs, labels and options."""
    manifest = result.manifest
    outputs, inputs = list(manifest["outputs"]), list(manifest["inputs"])
    options = {name: manifest[name] for name in ("units", "controls")}
    linear = linearise(feeder, of=outputs, wrt=inputs, **options)
    rows, columns = dict(linear.outputs), dict(linear.inputs)
    for of in outputs:
        if labels := list(result[matrix_name(of, inputs[0])].index):
            rows |= linearise(feeder, of=of, wrt="vsource", observe=labels, **options).outputs
        else:
            rows[of] = rows[of].rows(slice(0))
    for wrt in inputs:
        if labels := list(result[matrix_name(outputs[0], wrt)].columns):
            named: dict[str, Any] = {"taps" if wrt == "tap" else "inject": labels}
            columns |= linearise(feeder, of="loss", wrt=wrt, **named, **options).inputs
        else:
            columns[wrt] = columns[wrt].columns(np.zeros(0, int))
    return replace(linear, outputs=rows, inputs=columns)


def _sample(linear: Linearisation, sample: int | str, seed: int) -> list[Column]:
    """The same seeded choice for inputs that share their sites, so that P and Q go together."""
    if sample == "auto":
        sample = "all" if linear.feeder.network.size <= SMALL_FEEDER_NODES else USUAL_SAMPLE
    if sample != "all" and not (isinstance(sample, int) and sample > 0):
        raise InputError(f"sample must be a number of columns, all or auto, not {sample!r}")
    columns = []
    for wrt, cause in linear.inputs.items():
        places = np.flatnonzero(~cause.undefined)
        if isinstance(sample, int) and sample < len(places):
            places = np.sort(np.random.default_rng(seed).choice(places, sample, replace=False))
        columns += [(wrt, int(place)) for place in places]
    return columns


def _score_all(
    linear: Linearisation,
    result: Sensitivities | None,
    columns: list[Column],
    jobs: int | None,
    progress: Progress,
) -> dict[Column, dict[str, Score]]:
    step, turn = StepSizes(linear), threading.Lock()

    def score(reference: Reference, chunk: list[Column]) -> list[dict[str, Score]]:
        with turn:
            steps, ours = [step(*column) for column in chunk], _ours(linear, result, chunk)
        return score_columns(reference, linear, chunk, steps, ours)

    return map_columns(score, linear, columns, jobs=jobs, progress=progress)


def _ours(
    linear: Linearisation, result: Sensitivities | None, chunk: list[Column]
) -> list[dict[str, Reals]]:
    """Our column of each output, for each column of the chunk."""
    if result is not None:
        return [
            {of: result[matrix_name(of, wrt)].iloc[:, k].to_numpy() for of in linear.outputs}
            for wrt, k in chunk
        ]
    places = {wrt: [k for name, k in chunk if name == wrt] for wrt, _ in chunk}
    matrices = linear.columns({wrt: np.array(kept) for wrt, kept in places.items()})
    return [
        {of: matrices[matrix_name(of, wrt)][:, places[wrt].index(k)] for of in linear.outputs}
        for wrt, k in chunk
    ]
