"""What `dvoc bench` shows on the terminal."""

from rich.console import Console
from rich.text import Text

from dvoc.conformance.verdicts import Bench

_STYLES = {"pass": "green", "fail": "bold red", "undecided": "yellow"}


def show_verdicts(bench: Bench) -> None:
    console = Console(soft_wrap=True)
    names, verdicts = (
        max(len(getattr(x, key)) for x in bench.tests) for key in ("name", "verdict")
    )
    for test in bench.tests:
        verdict = f"{test.verdict:{verdicts}}", _STYLES[test.verdict]
        console.print(Text.assemble(f"{test.name:{names}}  ", verdict, f"  {test.reason}"))
