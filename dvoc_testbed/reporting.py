"""How a command speaks to its user on standard error."""

import sys


def warn(text: str) -> None:
    sys.stdout.flush()  # Where both go to one file, they keep their order.
    print(f"warning: {text}", file=sys.stderr)
