"""Scales for sensitivities, which are tiny numbers of either sign that may span decades."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from dsstools.model.algebra import Reals

UNDEFINED = "#4d4d4d"
"""The colour of what has no derivative."""

# Thin lines on white paper need a zero that can be seen, and colour close to it.
_ON_LINES = LinearSegmentedColormap.from_list(
    "signed",
    list(
        zip(
            (0, 0.2, 0.42, 0.5, 0.58, 0.8, 1),
            ("#08306b", "#2171b5", "#74b9e3", "#c8c8c8", "#f5a263", "#d6402b", "#67000d"),
            strict=True,
        )
    ),
)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_OUTLIER = (
    6  # A linear scale is pale nearly everywhere if the largest is this many times the usual.
)
_MOST_DECADES = 4


def scaled_unit(values: Reals, unit: str) -> tuple[float, str]:
    """A power of 1000 to divide the values by, and the unit that they then have: `10⁻⁶ pu/kW`."""
    usual = _usual(values)
    if usual == 0 or 0.01 <= usual < 1e4:
        return 1.0, unit
    exponent = 3 * int(np.log10(usual) // 3)
    return 10.0**exponent, f"10{str(exponent).translate(_SUPERSCRIPTS)} {unit}"


def linear_width(values: Reals) -> float | None:
    """Where a few values dwarf the rest: the power of ten beyond which a scale should be log."""
    usual = _usual(values)
    if _sizes(values).max(initial=0) <= _OUTLIER * usual:
        return None
    return 10.0 ** np.floor(np.log10(usual / 5))


def signed_colours(values: Reals, *, on_lines: bool = False) -> ScalarMappable:
    """Red above zero and blue below, on a scale that is symmetric about it."""
    largest = _sizes(values).max(initial=0) or 1.0
    width = linear_width(values)
    norm = (
        SymLogNorm(width, 0.5, vmin=-largest, vmax=largest)
        if width
        else Normalize(-largest, largest)
    )
    colours = _ON_LINES if on_lines else colormaps["RdBu_r"]
    return ScalarMappable(norm, colours.with_extremes(bad=UNDEFINED))


def add_colour_bar(
    figure: Figure, panels: list[Axes], colours: ScalarMappable, label: str, *, beyond: bool = False
) -> None:
    """A key to the colours, at the right of the panels. `beyond` says that values exceed it."""
    is_log = type(colours.norm) is not Normalize
    bar = figure.colorbar(
        colours,
        ax=panels,
        fraction=0.04,
        pad=0.02,
        aspect=30,
        extend="max" if beyond else "neither",
    )
    if isinstance(colours.norm, LogNorm):
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    bar.set_label(label + ", log scale" * is_log)
    bar.ax.yaxis.set_major_formatter(plain_numbers())
    bar.ax.minorticks_off()
    bar.ax.tick_params(labelsize=9)
    bar.ax.spines["outline"].set_visible(False)


def plain_numbers() -> FuncFormatter:
    """Ticks such as 0.1 and 1000, on any scale."""
    return FuncFormatter(lambda value, _: f"{value:g}".replace("-", "−"))


def _usual(values: Reals) -> float:
    """A size that 99 % are below, of those that are not next to nothing."""
    sizes = _sizes(values)
    sizes = sizes[sizes > 10.0**-_MOST_DECADES * sizes.max(initial=0)]
    return float(np.quantile(sizes, 0.99)) if sizes.size else 0.0


def _sizes(values: Reals) -> Reals:
    return np.abs(values[np.isfinite(values)])
