"""Who may use the broker, and for what."""

import re
from dataclasses import dataclass

from dvoc.messaging.topics import Topics
from dvoc.scenario.model import Scenario

# Names that an inverter's service must leave to the rest of the stack.
_TAKEN = (
    "broker|console|default|dispatcher|emulator|exporter|grafana|localhost|operator|prometheus"
    "|secrets|inverter-.*|x-.*"
)
# Docker Swarm allows 63 characters for a name that also holds the stack's.
_LONGEST_SERVICE = 24


@dataclass(frozen=True)
class Account:
    user: str
    service: str | None
    """None for those who connect from outside the stack."""
    reads: tuple[str, ...]
    writes: tuple[str, ...]
    inverter: str | None = None

    @property
    def is_on_link(self) -> bool:
        return self.user == "emulator" or self.inverter is not None


def accounts(scenario: Scenario) -> list[Account]:
    topics = Topics(scenario.name)
    everything = (f"dvoc/{scenario.name}/#",)

    def role(name: str, reads: tuple[str, ...], *writes: str) -> Account:
        own = topics.status(name, name)
        return Account(name, name, (*reads, own), (*writes, own))

    return [
        role(
            "emulator",
            (topics.order,),
            topics.state,
            topics.scope,
            topics.log,
            topics.scheduled,
            topics.ledger,
        ),
        *(
            Account(
                f"inverter-{inverter.name}",
                None if inverter.external else _service_name(inverter.name, number),
                (topics.setpoint(inverter.name), topics.status("inverter", inverter.name)),
                (topics.status("inverter", inverter.name),),
                inverter.name,
            )
            for number, inverter in enumerate(scenario.inverters, 1)
        ),
        # `dvoc set` runs in the dispatcher's container, so that account sends commands too.
        role(
            "dispatcher",
            everything,
            *(topics.reply, topics.setpoint("+"), topics.order, topics.assessment, topics.command),
        ),
        role("exporter", (topics.state, topics.assessment, topics.reply, topics.any_status)),
        role("console", everything, topics.command),
        Account("operator", None, everything, (topics.command,)),
        Account("health", "broker", (), ()),
    ]


def access_list(scenario: Scenario) -> str:
    """The text of Mosquitto's ACL file."""
    lines = ["# Written by `dvoc compose`. What is not listed here is denied."]
    for account in accounts(scenario):
        lines += ["", f"user {account.user}"]
        lines += [f"topic read {topic}" for topic in account.reads]
        lines += [f"topic write {topic}" for topic in account.writes]
    return "\n".join(lines) + "\n"


def _service_name(inverter: str, number: int) -> str:
    """The inverter's own name where that can name a service and a host."""
    is_plain = re.fullmatch(r"[a-z][a-z0-9]*(-[a-z0-9]+)*", inverter)
    if is_plain and len(inverter) <= _LONGEST_SERVICE and not re.fullmatch(_TAKEN, inverter):
        return inverter
    words = re.findall(r"[a-z0-9]+", inverter.lower())
    return "-".join(["inverter", str(number), *words])[:_LONGEST_SERVICE].rstrip("-")
