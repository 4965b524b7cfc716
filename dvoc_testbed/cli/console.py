"""`dvoc console`."""

from typing import Annotated

from typer import Option

from dvoc_testbed.cli.options import (
    DEFAULT_SCENARIO,
    BrokerOption,
    CaFileOption,
    HostOption,
    ModelsOption,
    RoleScenarioArgument,
)
from dvoc_testbed.cli.roles import role_broker
from dvoc_testbed.live.ports import CONSOLE_PORT


def console(
    scenario: RoleScenarioArgument = DEFAULT_SCENARIO,
    host: HostOption = "127.0.0.1",
    port: Annotated[
        int, Option("--port", metavar="N", min=1, max=65535, help="The port to listen on.")
    ] = CONSOLE_PORT,
    broker: BrokerOption = None,
    ca_file: CaFileOption = None,
    models: ModelsOption = None,
) -> None:
    """Serve the web console. Off loopback it needs DVOC_CONSOLE_TOKEN.

    ```
    dvoc console village --broker mqtt://127.0.0.1:1883
    ```
    """
    from dvoc.scenario.files import read_scenario
    from dvoc_testbed.console.server import run_console

    grid = read_scenario(scenario)
    run_console(grid, role_broker(grid.name, broker, ca_file), host, port)
