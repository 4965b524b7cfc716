"""Which of the user's control laws another process must be given to read a scenario."""

from dvoc.control.registry import built_in_laws, models_with
from dvoc.scenario.model import Scenario


def own_laws(scenario: Scenario) -> list[str]:
    """Those that it runs, and those without which one of its keys would be unknown."""
    laws = {*built_in_laws(), *(inverter.law for inverter in scenario.inverters)}
    for key in sorted({key for one in scenario.inverters for key in one.model_extra or ()}):
        if laws.isdisjoint(owners := [model.law for model in models_with(key)]):
            laws.update(owners[:1])
    return sorted(laws.difference(built_in_laws()))
