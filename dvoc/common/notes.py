"""Remarks to the user that are neither a warning nor an error."""

import sys


def note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr, flush=True)
