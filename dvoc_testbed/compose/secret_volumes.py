"""The `secrets` service. It fills each service's volume, or prints the secret that is asked for."""

import os
import secrets
import sys
from pathlib import Path

from dvoc.common.errors import InputError, quoted, suggestion
from dvoc.common.writing import write_file
from dvoc.scenario.files import skim_scenario
from dvoc.system.processes import errors_reported
from dvoc_testbed.compose.credentials import SEED_BYTES, Credentials

VOLUMES = "/secrets"


def main(asked: list[str], volumes: Path = Path(VOLUMES)) -> None:
    seed = volumes / "secrets" / "seed"
    if not seed.exists():
        write_file(seed, secrets.token_bytes(SEED_BYTES), 0o400)
    credentials = Credentials(skim_scenario(os.environ["DVOC_SCENARIO"]), seed.read_bytes())
    answers = credentials.for_people()
    answers["console"] = f"{os.environ['CONSOLE_URL']}?token={answers['console-token']}"
    for name in asked:
        if name not in answers:
            raise InputError(f"no secret {quoted(name)}{suggestion(name, answers)}")
        print(answers[name])
    if not asked:
        _hand_out(credentials, volumes)
        print(f"Grafana: {os.environ['GRAFANA_URL']}\nConsole: {answers['console']}")


def _hand_out(credentials: Credentials, volumes: Path) -> None:
    for service, files in credentials.by_service().items():
        if not (volumes / service).is_dir():
            raise InputError(
                f"this stack has no service {quoted(service)}; "
                "the scenario's units have changed, so run `dvoc compose` again"
            )
        for name, text in files.items():
            # The services run as different users, and no two mount the same volume.
            write_file(volumes / service / name, text.encode(), 0o444)


if __name__ == "__main__":
    with errors_reported():
        main(sys.argv[1:])
