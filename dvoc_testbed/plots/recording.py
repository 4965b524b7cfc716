"""The paper's five-panel figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dvoc.recording import Recording
from dvoc_testbed.palette import colour

# Each quantity's label, and the least span of its axis, so that rounding noise is not magnified.
_PANELS = {
    "f_hz": ("Frequency (Hz)", 0.02),
    "v": ("Voltage (pu)", 0.01),
    "i": ("Current (pu)", 0.01),
    "p": ("Active power (pu)", 0.01),
    "q": ("Reactive power (pu)", 0.01),
}
_LONGEST_LEGEND = 12
# The panel in which each kind of finding shows, and its name there.
_MARKS = {
    "synchronism": ("f_hz", "lost synchronism"),
    "collapse": ("v", "voltage collapsed"),
    "dead": ("v", "dead"),
    "current_limit": ("i", "at current limit"),
    "rating": ("p", "above rating"),
    "oscillation": ("q", "lasting oscillation"),
}
_MARK_COLOUR = "#c62828"
_MOST_NAMED = 3


def five_panels(recording: Recording) -> Figure:
    figure = Figure(figsize=(9, 9), layout="constrained")
    panels = figure.subplots(len(_PANELS), sharex=True)
    is_open = recording["v"] == 0
    for axes, (quantity, (label, least_span)) in zip(panels, _PANELS.items(), strict=True):
        values = recording[quantity]
        if quantity in ("f_hz", "v"):
            values = np.where(is_open, np.nan, values)
        axes.set_prop_cycle(color=[colour(k) for k in range(len(recording.inverters))])
        lines = axes.plot(recording.time_s, values, linewidth=1.3)
        low, high = axes.get_ylim()
        padding = max(least_span - (high - low), 0) / 2
        axes.set(ylabel=label, ylim=(low - padding, high + padding))
        axes.margins(x=0)
        axes.ticklabel_format(useOffset=False)
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    _mark_findings(panels, recording)
    panels[-1].set_xlabel("Time (s)")
    figure.align_ylabels()
    if len(lines) > _LONGEST_LEGEND:
        figure.suptitle(f"{len(lines)} inverters")
        return figure
    legend = figure.legend(
        lines, ["-"] * len(lines), loc="outside upper center", ncols=6, frameon=False
    )
    # Matplotlib would hide a name that starts with _, and typeset one between dollar signs.
    for text, name in zip(legend.get_texts(), recording.inverters, strict=True):
        text.set(text=name, parse_math=False)
    return figure


def _mark_findings(panels: Sequence[Axes], recording: Recording) -> None:
    """Each is shaded for as long as it held, under a line that names it."""
    start_s, end_s = recording.time_s[[0, -1]]
    for axes, quantity in zip(panels, _PANELS, strict=True):
        labels = []
        for kind, (home, words) in _MARKS.items():
            found = [x for x in recording.findings if x.kind == kind and home == quantity]
            spans = {(x.time_s, end_s if x.until_s is None else x.until_s) for x in found}
            for first_s, last_s in np.clip(_joined(sorted(spans)), start_s, end_s):
                axes.axvspan(first_s, last_s, color=_MARK_COLOUR, alpha=0.08, linewidth=0)
                axes.axvline(first_s, color=_MARK_COLOUR, linewidth=1, linestyle="--")
            if units := list(dict.fromkeys(x.unit for x in found)):
                more = f" and {len(units) - _MOST_NAMED} more" * (len(units) > _MOST_NAMED)
                labels.append(f"{', '.join(units[:_MOST_NAMED])}{more}: {words}")
        if labels:
            title = "; ".join(labels)
            axes.set_title(title, loc="right", color=_MARK_COLOUR, fontsize=10, parse_math=False)


def _joined(spans: list[tuple[float, float]]) -> list[tuple[float, float]]:
    joined = spans[:1]
    for first_s, last_s in spans[1:]:
        if first_s <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(last_s, joined[-1][1])
        else:
            joined.append((first_s, last_s))
    return joined
