"""Times the paper's grid on whichever `dvoc` is on the path, so it uses only the public API."""

import json
import sys
import time

import dvoc


def timed(duration_s):
    began = time.process_time()
    recording = dvoc.simulate("three-inverter", duration_s=duration_s)
    return 1e3 * (time.process_time() - began) / duration_s, recording["p"][-1].tolist()


if __name__ == "__main__":
    timed(0.1)
    whole_us, p = min(timed(15) for _ in range(2))
    long_us, _ = timed(float(sys.argv[1]))
    print(json.dumps({"whole": whole_us, "long": long_us, "p": p, "source": dvoc.__file__}))
