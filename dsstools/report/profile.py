"""One column against the distance from the source."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dsstools.feeder.feeder import Feeder
from dsstools.model.algebra import Indices
from dsstools.report import scale, style
from dsstools.report.matrix import PlottedMatrix, choose_voltages


def profile(
    feeder: Feeder, *, of: str | None = None, wrt: str | None = None, **options: Any
) -> Figure:
    """One column against the distance from the source, by phase.

    The distance is electrical, since scripts often give lengths without units: the sum of the
    self-impedances of the lines on the shortest path from a source, in ohms.

    Args:
        feeder: From `load` or `from_opendss`.
        of: One output that belongs to a node or a bus: vm, va, vll, vln or vuf.
        wrt: One input. By default the pair is vm and p, or vll and ppair on an ungrounded feeder.
        options: `inject` or `taps` names the column, by default the most sensitive. `observe`,
            `units` and `controls` are as for `sensitivities`.
    """
    plotted = choose_voltages(feeder, of, wrt, options)
    sites, distance = plotted.output.sites, plotted.tree.distance_ohm
    factor, unit = scale.scaled_unit(plotted.values, plotted.unit)
    points = np.column_stack([distance[plotted.buses(sites)], plotted.values[:, 0] / factor])
    phases, upstream = plotted.phases(sites), _upstream(plotted)
    base_v = feeder.network.nodes.base_v[sites.nodes[:, 0]]
    diameter = float(np.clip(55 / np.sqrt(len(sites)), 1.5, 5.5))

    figure, (axes,) = style.new_figure(size=(8, 4.6))
    axes.axhline(0, color=style.MUTED, linewidth=0.7)
    for phase in sorted(set(phases.tolist()), key=lambda phase: phase or 4):
        own = np.flatnonzero(phases == phase)
        fed = own[upstream[own] >= 0]
        look: dict[str, Any] = {
            "color": style.phase_colour(phase) if phases.any() else style.PALETTE[0],
            "rasterized": len(sites) > style.MOST_VECTOR_POINTS,
        }
        branches = list(np.stack([points[upstream[fed]], points[fed]], axis=1))
        # Faint at transformers, of which a large feeder has enough to hide all else.
        widths = np.where(
            base_v[upstream[fed]] == base_v[fed], max(diameter / 4, 0.7), diameter / 12
        )
        axes.add_collection(LineCollection(branches, linewidths=widths, **look))
        label = style.phase_name(phase, sites.axis) if phases.any() else "Bus"
        axes.plot(
            *points[own].T, style.phase_marker(phase), ms=diameter, mew=0, label=label, **look
        )
    for bus in plotted.changed_buses()[:1]:
        axes.axvline(distance[bus], color=style.INK, lw=0.8, ls=":", label=plotted.changed_name)
    if width := scale.linear_width(points[:, 1]):
        axes.set_yscale("symlog", linthresh=width)
        axes.yaxis.set_major_formatter(scale.plain_numbers())
    axes.set_xlabel("Impedance of the lines from the source (Ω)")
    axes.set_ylabel(f"Sensitivity ({unit})" + ", log scale" * bool(width))
    style.add_legend(axes, markerscale=6 / diameter)
    undefined = int(plotted.output.undefined.sum())
    style.add_title(
        figure,
        plotted.title,
        "A transformer adds no distance, so it shows as an upright step.",
        f"Not drawn: {undefined:,} with no derivative." * bool(undefined),
    )
    return figure


def _upstream(plotted: PlottedMatrix) -> Indices:
    """For each row, the row of its phase at the bus before it, or −1."""
    sites = plotted.output.sites
    buses, phases = plotted.buses(sites), plotted.phases(sites)
    row = np.full((len(plotted.tree.parent) + 1, 4), -1)
    row[buses, phases] = np.arange(len(sites))
    return row[plotted.tree.parent[buses], phases]
