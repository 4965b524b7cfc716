"""pysunspec2's client for a live grid, which may stall at any moment."""

import re
import time

from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException

from tests.support import PATIENCE_S

STALL_EXCEPTION = re.compile(
    r"Modbus exception:? (4|6|11)\b|server failure|server is busy|device failed to respond"
)
"""A refused command, a write that still waits and a silent grid, to pysunspec2 and to mbpoll."""


class PatientDevice(SunSpecModbusClientDeviceTCP):
    """It asks again after an exception that a stall can cause. A write twice is as a write once."""

    def __init__(self, number, port):
        super().__init__(number, "127.0.0.1", port, timeout=PATIENCE_S)

    def read(self, *arguments):
        return _until_served(super().read, arguments)

    def write(self, *arguments):
        return _until_served(super().write, arguments)


def _until_served(request, arguments):
    deadline = time.monotonic() + PATIENCE_S
    while True:
        try:
            return request(*arguments)
        except ModbusClientException as error:
            if not STALL_EXCEPTION.search(str(error)) or time.monotonic() > deadline:
                raise
        time.sleep(0.2)
