"""The one watch over a run, live or offline. It sees the same samples whatever is recorded."""

from collections.abc import Sequence

import numpy as np

from dvoc.findings.finding import Finding, Findings
from dvoc.findings.oscillations import Oscillations
from dvoc.findings.overloads import Overloads
from dvoc.findings.slips import Slips
from dvoc.findings.voltages import Blackouts, Collapses
from dvoc.grid.sampling import Samples, Survey, watch_stride
from dvoc.scenario.model import Scenario


class Watch:
    """What it finds does not depend on how the run is cut into batches."""

    def __init__(self, grid: Scenario) -> None:
        self._stride, self._findings = watch_stride(grid), Findings()
        self._slips = Slips(grid, self._findings)
        self._overloads = Overloads(grid, self._findings, self._stride)
        self._collapses = Collapses(grid, self._findings)
        self._blackouts = Blackouts(grid, self._findings)
        self._oscillations = Oscillations(grid, self._stride)

    def take(self, samples: Samples, surveys: Sequence[Survey]) -> None:
        samples, done = samples.every(self._stride).bounded(), 0
        for step, voltages, layout in surveys:
            if layout:
                until = int(np.searchsorted(samples.steps, step))
                self._take_samples(samples.rows(slice(done, until)))
                done = until
                for part in (self._slips, self._collapses, self._blackouts, self._oscillations):
                    part.switch(layout)
            self._collapses.take(step, voltages)
        self._take_samples(samples.rows(slice(done, None)))

    def lasting(self) -> list[Finding]:
        """Those that stay with the run, oldest first."""
        return list(self._findings)

    def oscillations(self) -> list[Finding]:
        """Those that would stay with the run if it ended now. They take longer to find."""
        return self._oscillations.findings(self._slips.episodes)

    def _take_samples(self, samples: Samples) -> None:
        if len(samples.steps):
            for part in (self._slips, self._overloads, self._oscillations):
                part.take(samples)
