"""The record by which the plant and a unit's controller talk, once a step.

The plant fills in the step, its flags and the inputs. The controller then gives `v` and `slip`.
Offline, both have the same bytes. Live, the link carries them to a copy in the unit's process.

All is per unit, in the frame that turns at nominal frequency. A slip is a frequency's distance from
nominal, as a share of that.
"""

from dvoc.compiler.jit import inlined
from dvoc.compiler.layout import Struct, laid_out

# Flags are plain numbers, because an IntFlag's arithmetic would cost more than the control law.
OPEN = 2
"""Its breaker is open, so it has nothing to answer."""
SWITCHED = 4
"""The network has changed, so the current may have jumped."""
MATCH = 8
"""Its breaker closes now: it starts from `v_start`, which turns at `slip_start`."""
BLACK = 16
"""The same on a dead bus, where it starts in its own way."""


@laid_out
class Inputs(Struct):
    i: complex
    v_start: complex
    slip_start: float
    p_low: float
    p_high: float
    """The limits of its power, with its present charge or sun."""
    p_trim: float
    v_trim: float
    """What secondary control and steering add to its set-points."""


@laid_out
class Record(Inputs):
    step: int
    flags: int
    p_set: float
    q_set: float
    v_set: float
    """A unit in a process of its own has these from the dispatcher."""
    v: complex
    """For the next step."""
    slip: float
    """NaN for a controller that does not tell."""


Setpoints = tuple[float, float, float]


@inlined
def setpoints_in(record: Record) -> Setpoints:
    return record.p_set + record.p_trim, record.q_set, record.v_set + record.v_trim
