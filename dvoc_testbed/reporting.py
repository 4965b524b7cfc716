"""How a command speaks to its user."""

import sys
from collections.abc import Sequence


def warn(*texts: str) -> None:
    for text in texts:
        sys.stdout.flush()  # Where both go to one file, they keep their order.
        print(f"warning: {text}", file=sys.stderr)


def some_of(names: Sequence[str], most: int, separator: str = ", ") -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return separator.join(names[:most]) + rest
