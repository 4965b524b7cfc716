"""A virtual synchronous machine: droop with a swing equation."""

from functools import cached_property

from dvoc.common.fields import Positive
from dvoc.models.droop import Droop

State = tuple[float, float, float]
"""θ, Δω and q_f."""


class Vsm(Droop):
    law = "vsm"

    inertia_s: Positive = 0.5
    """The inertia constant H."""

    @cached_property
    def p_slope(self) -> float:
        return (self.m_p or 0.02) / self.rating_pu

    def rate(self, state: State, i: complex) -> State:
        _, slip, q_f = state
        s = self.voltage(state) * i.conjugate()
        torque = self.p_set - s.real - slip / self.p_slope
        acceleration = torque / (2 * self.inertia_s * self.rating_pu)
        return self.omega0 * slip, acceleration, (s.imag - q_f) / self.filter_s

    def start(self, v: complex, i: complex, slip: float) -> State:
        theta, _, q_f = super().start(v, i, slip)
        return theta, slip, q_f
