"""Dispatchable loads, which a case lists among its generators."""

from dataclasses import replace

from dvoc.importing.case import Case, Device, Generator, Injection, Kind, note
from dvoc.importing.flow import Flow


def with_loads_apart(case: Case) -> Case:
    """What can only draw power is no generator, and must not become a unit."""
    loads = [x for x in case.generators if _only_draws(x)]
    generators = [x for x in case.generators if not _only_draws(x)]
    setpoints = {x.bus: x.v for x in generators}
    slacks = [x for x in loads if case.buses[x.bus].kind is Kind.SLACK and x.bus not in setpoints]
    loads = [x for x in loads if x not in slacks]
    loads += [x for x in case.standby if _only_draws(x)]
    holding = [x for x in loads if case.buses[x.bus].kind is not Kind.PQ]
    injections = [
        Injection(x.plate.name, x.bus, x.power, x.v if x in holding else None, is_load=True)
        for x in loads
    ]
    # A follower's power is in its bus's demand already.
    following = [x for x in case.followers if _only_draws(x)]
    notes = [
        *note(
            "dispatchable loads count in their bus's load",
            [x.plate.name for x in (*loads, *following)],
        ),
        *note(
            "a dispatchable load alone on a PV bus draws the reactive power that gives its voltage",
            [x.plate.name for x in holding if x.bus not in setpoints],
        ),
        *note(
            "a generator's voltage set-point holds against that of a dispatchable load on its bus",
            [x.plate.name for x in holding if x.v != setpoints.get(x.bus, x.v)],
        ),
        *note(
            "a slack stays a generator, although its limits let it only draw power",
            [x.plate.name for x in slacks],
        ),
    ]
    return replace(
        case,
        generators=[*generators, *slacks],
        followers=[x for x in case.followers if not _only_draws(x)],
        standby=[x for x in case.standby if not _only_draws(x)],
        injections=[*case.injections, *injections],
        notes=[*case.notes, *notes],
    )


def with_solved_loads(case: Case, flow: Flow) -> tuple[Case, Flow]:
    """Each dispatchable load as part of its bus's demand."""
    buses, others = list(case.buses), []
    for k, (injection, power) in enumerate(zip(case.injections, flow.injected, strict=True)):
        if injection.is_load:
            bus = buses[injection.bus]
            buses[injection.bus] = bus._replace(demand=bus.demand - power)
        else:
            others.append(k)
    case = replace(case, buses=buses, injections=[case.injections[k] for k in others])
    return case, flow._replace(injected=flow.injected[others])


def _only_draws(generator: Generator) -> bool:
    """MATPOWER's `isload`, and also a load that cannot be turned down to 0."""
    plate = generator.plate
    if plate.device is Device.UTILITY or plate.store:
        return False
    return plate.p_min < 0 and plate.p_max <= 0
