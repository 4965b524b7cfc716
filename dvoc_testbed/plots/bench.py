"""One test of the bench, with its limits."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dvoc.conformance.trace import Trace
from dvoc.conformance.verdicts import Outcome
from dvoc_testbed.palette import colour

# Each quantity's label, and the least span of its axis, so that rounding noise is not magnified.
_PANELS = {
    "p": ("p (pu)", 0.1),
    "q": ("q (pu)", 0.1),
    "v": ("Voltage (pu)", 0.05),
    "i": ("Current (pu)", 0.1),
    "f_hz": ("Frequency (Hz)", 0.1),
}
_MET, _BROKEN = "#222222", "#c62828"
_LIMITS = {"limit, met": _MET, "limit, broken": _BROKEN}


def figure_of(test: Outcome, trace: Trace) -> Figure:
    """The whole run on the left, and beside it any times in which the first cycles matter."""
    spans = [(0, test.procedure.rig.run.duration_s or 0), *test.procedure.close_ups]
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    widths = [2.5] + [1] * (len(spans) - 1)
    panels = figure.subplots(
        len(_PANELS), len(spans), sharex="col", width_ratios=widths, squeeze=False
    )
    for row, (quantity, (label, _)) in zip(panels, _PANELS.items(), strict=True):
        row[0].set_ylabel(label)
        for axes, span in zip(row, spans, strict=True):
            _draw(axes, test, trace.between(*span), quantity, span)
    for axes in panels[-1]:
        axes.set_xlabel("Time (s)")
    for axes in panels[0, 1:]:
        axes.set_title("Close-up", fontsize=10)
    keys = [Line2D([], [], color=x, linestyle="--", label=label) for label, x in _LIMITS.items()]
    keys.insert(0, Line2D([], [], color=colour(0), label="measured"))
    figure.legend(handles=keys, loc="outside upper center", ncols=3, frameon=False)
    figure.align_ylabels(panels[:, 0])
    return figure


def _draw(
    axes: Axes, test: Outcome, trace: Trace, quantity: str, span: tuple[float, float]
) -> None:
    values = getattr(trace, quantity)
    if quantity == "f_hz":
        values = np.where(values, values, np.nan)
    axes.plot(trace.time_s, values, color=colour(0), linewidth=1.2)
    shown = values[np.isfinite(values)].tolist()
    for criterion in test.criteria:
        for mark in criterion.marks:
            if mark.quantity == quantity and mark.from_s < span[1] and span[0] < mark.to_s:
                shade = _MET if criterion.holds else _BROKEN
                axes.hlines(mark.levels, mark.from_s, mark.to_s, shade, "dashed", linewidth=1.1)
                shown += mark.levels
    low, high = min(shown, default=0), max(shown, default=0)
    margin = max(0.1 * (high - low), (_PANELS[quantity][1] - (high - low)) / 2)
    axes.set(xlim=span, ylim=(low - margin, high + margin))
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
