"""An inverter's or a generator's process: one thread steps, the other listens to the dispatcher."""

import sys

from agents.inverter.connection import Connection
from agents.inverter.setpoints import Mailbox
from agents.inverter.stepper import Nameplate
from dvoc.link.address import LinkAddress
from dvoc.messaging.broker import Broker
from dvoc.messaging.service import in_thread, serve
from dvoc.messaging.session import Message, Session
from dvoc.messaging.topics import Topics
from dvoc.operation.orders import Schedule
from dvoc.system.scheduling import leave_core_to_steps

_LONGEST_GIL_WAIT_S = 1e-4


def run_inverter(plate: Nameplate, broker: Broker, address: LinkAddress) -> None:
    sys.setswitchinterval(_LONGEST_GIL_WAIT_S)
    leave_core_to_steps(plate.grid)
    mailbox = Mailbox()
    connection = Connection(plate, address, mailbox)

    def hear(message: Message) -> None:
        if schedule := Schedule.decode(message.payload):
            mailbox.put(schedule)

    topics = Topics(plate.grid)
    session = Session(broker, topics, plate.role, plate.name)
    session.detail = connection.describe
    session.on(topics.setpoint(plate.name), hear)
    serve(session.run(), in_thread(connection.run))
