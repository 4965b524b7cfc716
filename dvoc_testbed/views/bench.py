"""What `dvoc bench` shows on the terminal."""

from rich.console import Console
from rich.text import Text

from dvoc.conformance.verdicts import Bench, rows_of

_STYLES = {"pass": "green", "fail": "bold red", "undecided": "yellow"}


def show_verdicts(bench: Bench) -> None:
    console = Console(soft_wrap=True)
    for name, verdict, reason in rows_of(bench):
        console.print(
            Text.assemble(f"{name}  ", (verdict, _STYLES[verdict.strip()]), f"  {reason}")
        )
