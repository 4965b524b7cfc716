"""An energy manager for `island`: by the battery's charge, it runs the diesel and sheds the pump.

python examples/energy_manager.py           a day offline, with it and without
python examples/energy_manager.py --live    the evening on a live grid, at 30 times real time
"""

import sys

import dvoc
import dvoc_testbed

DAY_S = 86400
ON_A_TIMER = dvoc.vary(dvoc.load_scenario("island"), {"run.step_s": 0.002})
# Without its events, nothing starts the diesel. The relays, such as the pump's, still act.
UNMANAGED = dvoc.vary(ON_A_TIMER, {"events": [], "diesel.closed": False})
EVENING = dvoc.vary(UNMANAGED, {"run.profiles_from_s": 19 * 3600, "battery.battery.soc": 0.3})


def manage(grid, until_s, every_s=10):
    """`grid` is a `dvoc.Simulation` or a live one."""
    while grid.time_s < until_s:
        state = grid.state
        soc = state["inverters"]["battery"]["soc"]
        diesel, pump = state["generators"]["diesel"], state["loads"]["pump"]
        if soc < 0.28 and not diesel["connected"]:
            grid.command({"type": "close", "target": "diesel"})
            grid.command({"target": "diesel", "p": "70kW", "q": "15kvar"})
        elif soc > 0.35 and diesel["setpoint"]["p"] > 0 and diesel["connected"]:
            grid.command({"target": "diesel", "p": 0, "q": 0})
        elif soc > 0.35 and diesel["connected"]:
            grid.command({"type": "open", "target": "diesel"})
        if soc < 0.13 and pump["connected"]:
            grid.command({"type": "open", "target": "pump"})
        elif soc > 0.16 and not pump["connected"]:
            grid.command({"type": "close", "target": "pump"})
        grid.run(every_s)


def offline(scenario, duration_s, controller=dvoc.Simulation.run):
    grid = dvoc.Simulation(scenario, record_every_s=60)
    controller(grid, duration_s)
    return grid.state


def show(title, state):
    energy, soc = state["energy"], state["inverters"]["battery"]["soc"]
    print(
        f"{title:14}{energy['delivered_kwh']:6.0f} kWh delivered,{energy['shed_kwh']:4.0f} shed,"
        f"{energy['supplied_kwh']['diesel']:4.0f} from the diesel; the battery ends at {soc:.0%}"
    )


if __name__ == "__main__":
    if "--live" in sys.argv:
        with dvoc_testbed.start(EVENING, speed=30) as grid:
            print(grid.output())
            manage(grid, 1800)
            show("managed", grid.state)
    else:
        show("managed", offline(UNMANAGED, DAY_S, manage))
        show("on a timer", offline(ON_A_TIMER, DAY_S))
        show("no controller", offline(UNMANAGED, DAY_S))
