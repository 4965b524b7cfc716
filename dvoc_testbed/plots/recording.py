"""A recording's figure: the paper's five panels, unless it has devices."""

from matplotlib.figure import Figure

from dvoc.recording import Recording
from dvoc_testbed.plots.devices import device_panels
from dvoc_testbed.plots.panels import (
    LONGEST_LEGEND,
    QUANTITIES,
    add_legend,
    draw_marks,
    draw_quantity,
    findings_of,
    say_where_measured,
)


def figure_of(recording: Recording) -> Figure:
    has_devices = recording.extras or recording.metadata
    figure = device_panels(recording) if has_devices else five_panels(recording)
    say_where_measured(figure, recording)
    return figure


def five_panels(recording: Recording) -> Figure:
    figure = Figure(figsize=(9, 9), layout="constrained")
    panels, marks = figure.subplots(len(QUANTITIES), sharex=True), findings_of(recording)
    for axes, quantity in zip(panels, QUANTITIES, strict=True):
        lines = draw_quantity(axes, recording, quantity)
        draw_marks(axes, [mark for mark in marks if mark.panel == quantity], recording.time_s)
    panels[-1].set_xlabel("Time (s)")
    figure.align_ylabels()
    if len(lines) > LONGEST_LEGEND:
        figure.suptitle(f"{len(lines)} inverters")
    else:
        entries = dict(zip(recording.inverters, lines, strict=True))
        add_legend(figure, entries, loc="outside upper center", ncols=6)
    return figure
