"""One HTML page on a feeder, with its pictures inside it."""

import base64
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import PurePath
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from dsstools.errors import DssToolsError, FeederWarning, WarningText, warn
from dsstools.feeder.feeder import Feeder
from dsstools.report import files, plot
from dsstools.report.conclusions import assess, conclude, overview
from dsstools.report.matrix import choose_column, short_name, usual_quantities
from dsstools.report.profile import voltage_profile
from dsstools.report.ranking import most_sensitive
from dsstools.report.screen import off_screen
from dsstools.sensitivity.selection import Selection
from dsstools.studies.criteria import Criteria, Limit
from dsstools.studies.hosting.api import hosting_capacity
from dsstools.studies.hosting.result import Hosting
from dsstools.util.choices import Sample
from dsstools.util.parallel import Progress
from dsstools.util.spellings import shorthand
from dsstools.validation.differences import WORST_OVER_MAPE
from dsstools.validation.validate import validate
from dsstools.version import __version__

_RANKED = 10
_LARGE_FEEDER_NODES = 20_000
_LARGE_FEEDER_SAMPLE = 10


class _Part(NamedTuple):
    """A part of the page that may fail on its own."""

    title: str
    caption: str
    make: Callable[[], Any]


@shorthand(criteria=Criteria)
def write_report(
    feeder: Feeder,
    path: str | os.PathLike[str],
    *,
    inject: Selection = None,
    criteria: Criteria | None = None,
    vmin: float = 0.95,
    vmax: float = 1.05,
    sample: Sample = "auto",
    seed: int | None = 0,
    jobs: int | None = None,
    progress: Progress = None,
) -> dict[str, Any]:
    """Write a page that opens with its findings on a feeder, and then gives the evidence.

    They are the violations and near violations, the weakest buses, and the hosting capacity for
    generation and load. Tables, pictures, every warning and a validation follow.
    A part that cannot be made for this feeder is replaced by the reason, which is also a warning.

    Args:
        feeder: From `load` or `from_opendss`.
        path: An `.html` file. An earlier page there is replaced once the new one is complete.
        inject: The node whose column is drawn. By default the most sensitive on the primary.
        criteria: The limits. `vmin` and `vmax` are shorthand for it.
        vmin: The lowest voltage allowed, in pu.
        vmax: The highest.
        sample: As for `validate`, except that `auto` is 10 columns above 20,000 nodes.
        seed: Chooses the sample.
        jobs: How many engines validate at once.
        progress: Called with the numbers of parts done and in all.

    Returns:
        The page's facts: `feeder`, `findings` (sentences), `most_sensitive` (labels), `passed`
        (whether the validation did, or None if there is none), its `verdict` and `warnings`.

    Example:
        >>> import dsstools
        >>> feeder = dsstools.load("ieee13")
        >>> dsstools.write_report(feeder, "ieee13.html", sample=1)["findings"][0]
        '2 voltages are outside 0.95 to 1.05 pu...'
    """
    path = files.checked_path(path, files.PAGES)
    criteria = criteria or Criteria(vmin=vmin, vmax=vmax)
    chosen = None if inject is None else choose_column(feeder, None, None, {"inject": inject})
    file_name = PurePath(feeder.name).name  # The page is sent on, so it names no folder.
    feeder = replace(feeder, name=short_name(feeder))
    rankings = most_sensitive(feeder, _RANKED)
    site = chosen.cause.sites.labels[0] if chosen else rankings[0].table.index[0]
    if sample == "auto" and feeder.network.size > _LARGE_FEEDER_NODES:
        sample = _LARGE_FEEDER_SAMPLE
    of, p, q = usual_quantities(feeder)
    proof: dict[str, Any] = {
        "of": (of, "va") if of == "vm" else of,
        "wrt": (p, q, "tap"),
        "jobs": jobs,
    }
    standings, hostings = assess(feeder, criteria), list[Hosting]()
    state = _state(feeder, criteria, standings["voltage"].limit, hostings)
    studied = list(_pictures(feeder, site))
    validating = _Part(
        "Validation", "", partial(validate, feeder, sample=sample, seed=seed, **proof)
    )
    made, faults, new_warnings = _make([validating, *state, *studied], progress)
    missing = [
        WarningText("report-part-missing", f"the report has no {title.lower()}: {fault}")
        for title, fault in faults.items()
    ]
    warn(new_warnings := list(dict.fromkeys([*new_warnings, *missing])))
    validation = made.get("Validation")
    all_warnings = list(
        dict.fromkeys([*feeder.warnings, *getattr(validation, "warnings", ()), *new_warnings])
    )
    conclusions = conclude(feeder, standings, rankings, hostings)
    page = files.template("page.html").render(
        feeder=feeder,
        file_name=file_name,
        summary=feeder.summary(),
        powers=_powers(feeder),
        of=of,
        worst_over_mape=WORST_OVER_MAPE,
        rankings=rankings,
        overview=overview(feeder),
        conclusions=conclusions,
        criteria=criteria,
        standings=standings,
        hostings=hostings,
        warnings=all_warnings,
        state=state,
        studied=studied,
        made=made,
        faults=faults,
        version=__version__,
        today=date.today(),
    )
    files.write_page(path, page)
    return {
        "feeder": feeder.name,
        "findings": [f"{each.headline} {each.detail}" for each in conclusions],
        "most_sensitive": [ranking.table.index[0] for ranking in rankings],
        "passed": None if validation is None else validation.passed,
        "verdict": "not done" if validation is None else validation.verdict,
        "warnings": all_warnings,
    }


def _make(
    parts: list[_Part], progress: Progress
) -> tuple[dict[str, Any], dict[str, str], list[WarningText]]:
    """What each part gives, why each that fails does, and the warnings that they raise."""
    made, faults = {}, {}
    with off_screen(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FeederWarning)
        for done, part in enumerate(parts):
            if progress:
                progress(done, len(parts))
            try:
                made[part.title] = part.make()
            except DssToolsError as error:
                faults[part.title] = str(error)
    if progress:
        progress(len(parts), len(parts))
    texts = [WarningText(getattr(w.message, "code", "drawing"), str(w.message)) for w in caught]
    return made, faults, texts


def _state(
    feeder: Feeder, criteria: Criteria, voltage: Limit, hostings: list[Hosting]
) -> list[_Part]:
    """The pictures of the feeder itself. Making those of hosting capacity fills `hostings`."""

    def hosting_map(add: Any) -> str:
        options: dict[str, Any] = {"regulators": "ideal", "voltage_change": 0.03}
        hostings.append(hosting_capacity(feeder, add=add, criteria=criteria, **options))
        return _embedded(plot.hosting(feeder, hostings[-1]))

    caption = "The voltage that each customer would see, against the distance from the source."
    parts = [_Part("Voltage profile", caption, lambda: _embedded(voltage_profile(feeder, voltage)))]
    if feeder.network.size <= _LARGE_FEEDER_NODES:  # It takes every column of three matrices.
        for add in ("generation", "load"):
            caption = f"The new {add} that each bus can take, one bus at a time."
            parts.append(_Part(f"Hosting capacity for {add}", caption, partial(hosting_map, add)))
    return parts


def _pictures(feeder: Feeder, site: str) -> Iterator[_Part]:
    """The pictures of the sensitivities that suit the feeder."""

    def part(title: str, caption: str, draw: Callable[..., Figure], **options: Any) -> _Part:
        return _Part(title, caption, lambda: _embedded(draw(feeder, **options)))

    yield part(
        "Map",
        f"How each voltage moves when active power is injected at {site}. Red rises and blue "
        "falls: the lines' mutual impedance can push another phase the other way.",
        plot.feeder_map,
        inject=[site],
    )
    yield part(
        "Profile",
        "The same column against the distance from the source. It grows along the path to the "
        "injection, and stays nearly level down the laterals that leave that path.",
        plot.profile,
        inject=[site],
    )
    _, p, q = usual_quantities(feeder)
    yield part(
        "Active power matrix",
        "Every voltage against every active injection. A square on the diagonal is a lateral, "
        "whose nodes move together.",
        plot.heatmap,
        wrt=p,
    )
    yield part("Reactive power matrix", "The same for reactive injections.", plot.heatmap, wrt=q)
    yield part(
        "Tangents for active power",
        "A sensitivity is the slope of OpenDSS's curve, and holds as far as the slope stays level. "
        "The slope breaks where a device leaves its voltage band or passes a corner of its curve.",
        plot.tangent,
        inject=[site],
    )
    if len(feeder.taps):
        caption = "The same for the tap that moves a voltage most."
        yield part("Tangents for a tap", caption, plot.tangent, wrt="tap")


def _powers(feeder: Feeder) -> dict[str, complex]:
    """The kVA that the loads draw and the DERs inject, where there are any."""
    devices, is_der = feeder.devices, feeder.network.devices.is_der
    power = devices["p_kw"].to_numpy() + 1j * devices["q_kvar"].to_numpy()
    groups = {"Load": -power[~is_der], "Generation": power[is_der]}
    return {name: each.sum() for name, each in groups.items() if each.size}


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(files.render(figure, "png")).decode()
