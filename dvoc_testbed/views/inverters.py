"""The table of inverters and generators: each reading beside its set-point."""

from collections.abc import Mapping

from rich import box
from rich.table import Table
from rich.text import Text

from dvoc.messaging.telemetry import InverterState
from dvoc.scenario.events import WAITING
from dvoc_testbed.palette import colour


def inverter_table(
    units: Mapping[str, InverterState], most_rows: int | None = None, title: str = "inverter"
) -> Table:
    """If some must be left out, those that are disconnected are kept."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column(title, overflow="fold")
    supplies = {name: _supply(state) for name, state in units.items()}
    has_supply = any(supplies.values())
    for heading in ("f Hz", "v pu", "v*", "p pu", "p*", "q pu", "q*", "i pu"):
        is_setpoint = "*" in heading
        table.add_column(heading, justify="right", style="dim" * is_setpoint, no_wrap=True)
    if has_supply:
        table.add_column("supply", no_wrap=True)
    shown = set(sorted(units, key=lambda name: units[name].connected)[:most_rows])
    for index, (name, state) in enumerate(units.items()):
        if name in shown:
            cells = _cells(state, decimals=3 if has_supply else 4)  # To fit 80 columns.
            table.add_row(Text(name, colour(index)), *cells, *[supplies[name]] * has_supply)
    if hidden := len(units) - len(shown):
        table.caption = f"and {hidden} more; `dvoc status` lists all"
    return table


def _cells(state: InverterState, decimals: int) -> list[str | Text]:
    def reading(value: float) -> str:
        return f"{value:z{decimals + 3}.{decimals}f}" if state.connected else "-"

    breaker = Text("waits", "yellow") if state.cause == WAITING else Text("open", "bold red")
    cells = [f"{state.f_hz:.{decimals}f}" if state.connected else breaker]
    for key in "vpq":
        cells += [reading(getattr(state, key)), f"{getattr(state.setpoint, key):z.{decimals}f}"]
    return [*cells, reading(state.i)]


def _supply(state: InverterState) -> str:
    if state.soc is not None:
        return f"soc {state.soc:.2%}"
    return "" if state.available is None else f"avail {state.available:.3f}"
