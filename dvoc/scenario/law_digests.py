"""Whether a replay's laws are still those that it was made with."""

from dvoc.control.registry import built_in_laws, digest_of
from dvoc.scenario.model import Scenario


def law_digests(scenario: Scenario) -> dict[str, str]:
    """Of the laws that it uses and that are not built in."""
    laws = {inverter.law for inverter in scenario.inverters}.difference(built_in_laws())
    return {law: digest_of(law) for law in sorted(laws)}


def changed_laws(scenario: Scenario) -> list[str]:
    """A warning for each law that is not the one with which a replay was made."""
    recorded = scenario.run.law_digests or {}
    present = law_digests(scenario) if recorded else {}
    return [
        f'law "{law}" differs from the one that this replay was made with: its digest is '
        f"{present[law]}, not {digest}, so the run may differ too"
        for law, digest in recorded.items()
        if law in present and present[law] != digest
    ]
