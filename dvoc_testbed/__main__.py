"""The `dvoc` command. Child processes import this module again, so it loads nothing up front."""

import os
import sys
from contextlib import suppress


def main() -> None:
    # The matrices are small, and waking BLAS threads would cost more than a step.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")

    from dvoc.system.processes import end_soon_after_ctrl_c, errors_reported, log_to_stdout
    from dvoc_testbed.cli.app import app

    log_to_stdout()
    if sys.argv[1:2] in (["simulate"], ["bench"]):
        end_soon_after_ctrl_c()
    with errors_reported():
        try:
            app(prog_name="dvoc")
        except SystemExit:
            with suppress(BrokenPipeError):
                print(end="", flush=True)  # Here a full disk can still be reported.
            raise


if __name__ == "__main__":
    main()
