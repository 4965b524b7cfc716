"""A Bode plot of a dq admittance, above its passivity index."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator

from dvoc.analysis.admittance import ENTRIES, passivity
from dvoc.network.arrays import Phasors, Reals
from dvoc_testbed.palette import colour

_NOT_PASSIVE = "#f6d5c8"
_ROUNDING = 1e-8


def bode_figure(title: str, f_hz: Reals, y: Phasors, bands: list[tuple[float, float]]) -> Figure:
    figure = Figure(figsize=(9, 9), layout="constrained")
    figure.suptitle(title)
    panels = size, phase, index = figure.subplots(3, sharex=True)
    for k, (name, entry) in enumerate(zip(ENTRIES, y.reshape(-1, 4).T, strict=True)):
        shown = np.where(abs(entry) > _ROUNDING * abs(y).max(axis=(1, 2)), entry, np.nan)
        degrees = np.angle(shown, deg=True)
        degrees[1:][abs(np.diff(degrees)) > 180] = np.nan
        # Symmetry often puts qq on dd, and qd on dq.
        style = {"color": colour(k), "linestyle": "--" if k > 1 else "-"}
        size.loglog(f_hz, abs(shown), label=f"$Y_{{{name}}}$", **style)
        phase.plot(f_hz, degrees, **style)
    indices = passivity(y)
    index.plot(f_hz, indices, color="black")
    index.axhline(0, color="grey", linewidth=0.8)
    largest = max(abs(indices).max(), _ROUNDING * abs(y).max())
    ticks = 10 ** (np.floor(np.log10(largest)) + np.arange(-2, 2))
    index.set_yscale("asinh", linear_width=ticks[0] / 2)
    index.yaxis.set_major_locator(FixedLocator([*-ticks, 0, *ticks]))
    index.yaxis.set_minor_locator(NullLocator())
    size.set(ylabel="Magnitude (pu)", xlim=f_hz[[0, -1]])
    phase.set(ylabel="Phase (°)", ylim=(-190, 190), yticks=range(-180, 181, 90))
    index.set(ylabel="Passivity index (pu)", xlabel="Frequency in the dq frame (Hz)")
    for axes in panels:
        axes.grid(alpha=0.3)
        for k, band in enumerate(bands):
            label = "Not passive" if axes is size and not k else None
            axes.axvspan(*band, color=_NOT_PASSIVE, zorder=0, label=label)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure
