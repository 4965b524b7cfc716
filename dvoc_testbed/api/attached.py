"""`python -m dvoc_testbed.api.attached PID FOLDER ARGUMENTS`: `dvoc` that ends with its parent.

It removes the folder, which a parent that is killed cannot.
"""

import shutil
import signal
import sys

from dvoc.system.processes import end_with_parent
from dvoc_testbed.__main__ import main

if __name__ == "__main__":
    parent, folder = int(sys.argv.pop(1)), sys.argv.pop(1)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # Until the supervisor takes it over.
    try:
        end_with_parent(parent)
        main()
    finally:
        shutil.rmtree(folder, ignore_errors=True)
