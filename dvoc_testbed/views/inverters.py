"""The table of inverters and generators: each terminal's reading beside its set-point."""

from collections.abc import Mapping
from typing import NamedTuple

from rich import box
from rich.table import Table
from rich.text import Text

from dvoc.operation.telemetry import InverterState
from dvoc.scenario.events import WAITING
from dvoc_testbed.palette import colour


class _Supply(NamedTuple):
    """A column that only some units have."""

    key: str
    heading: str
    form: str

    def cell(self, state: InverterState) -> str:
        value = getattr(state, self.key)
        return "" if value is None else format(value, self.form)


_NOTABLE_PU = 5e-5
_SUPPLIES = _Supply("soc", "charge", ".2%"), _Supply("available", "avail", ".3f")


def inverter_table(units: Mapping[str, InverterState], most_rows: int | None = None) -> Table:
    """If some must be left out, those that are disconnected are kept."""
    supplies = [x for x in _SUPPLIES if any(getattr(u, x.key) is not None for u in units.values())]
    decimals, padding = (3, 0) if supplies else (4, (0, 1))  # To fit 80 columns.
    table = Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=padding, collapse_padding=True
    )
    table.add_column("unit", overflow="fold")
    headings = "f Hz", "v pu", "v*", "p pu", "p*", "q pu", "q*", "i pu"
    for heading in (*headings, *(supply.heading for supply in supplies)):
        style = "dim" if "*" in heading else ""
        table.add_column(heading, justify="right", style=style, no_wrap=True, min_width=6)
    shown = set(sorted(units, key=lambda name: units[name].connected)[:most_rows])
    for index, (name, state) in enumerate(units.items()):
        if name in shown:
            extras = (supply.cell(state) for supply in supplies)
            table.add_row(Text(name, colour(index)), *_cells(state, decimals), *extras)
    captions = []
    if hidden := len(units) - len(shown):
        captions.append(f"and {hidden} more; `dvoc status` lists all")
    if any(map(_differs_at_terminals, units.values())):
        captions.append("at the terminals; set-points hold behind the output impedance")
    table.caption = "\n".join(captions)
    return table


def _differs_at_terminals(state: InverterState) -> bool:
    gaps = (abs(getattr(state.at_terminals, key) - getattr(state, key)) for key in "vpq")
    return state.connected and max(gaps) > _NOTABLE_PU


def _cells(state: InverterState, decimals: int) -> list[str | Text]:
    def reading(value: float) -> str:
        return f"{value:z{decimals + 3}.{decimals}f}" if state.connected else "-"

    breaker = Text("waits", "yellow") if state.cause == WAITING else Text("open", "bold red")
    cells = [f"{state.f_hz:.{decimals}f}" if state.connected else breaker]
    for key in "vpq":
        cells.append(reading(getattr(state.at_terminals, key)))
        cells.append(f"{getattr(state.setpoint, key):z.{decimals}f}")
    return [*cells, reading(state.i)]
