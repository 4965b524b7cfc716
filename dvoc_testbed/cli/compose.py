"""`dvoc compose`."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

from dvoc_testbed.cli.options import DEFAULT_SCENARIO, ModelsOption, ScenarioArgument
from dvoc_testbed.reporting import warn


def compose(
    output: Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder to write.")],
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    swarm: Annotated[
        bool, Option("--swarm", help="Write a stack for Docker Swarm, to use several hosts.")
    ] = False,
    force: Annotated[bool, Option("--force", help="Overwrite files that differ.")] = False,
    models: ModelsOption = None,
) -> None:
    """Write a Docker Compose project: the grid, its broker, the console, Prometheus and Grafana.

    ```
    dvoc compose village -o stack && cd stack && docker compose up
    ```
    """
    from dvoc.analysis.preparation import prepare_file
    from dvoc_testbed.compose.project import write_project

    prepared = prepare_file(scenario)
    warn(*prepared.warnings)
    write_project(prepared.scenario, scenario, output, swarm, force)
    print(f"Wrote {output}. To start the grid:\n  cd {shlex.quote(str(output))}")
    if swarm:
        print(
            "  export DVOC_IMAGE=REGISTRY/dvoc-testbed    # one that every node can pull from\n"
            '  docker build -t "$DVOC_IMAGE" . && docker push "$DVOC_IMAGE"\n'
            "  docker stack deploy -c docker-compose.yml dvoc"
        )
    else:
        print("  docker compose up --build")
