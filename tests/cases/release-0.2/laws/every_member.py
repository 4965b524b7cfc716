"""Two laws that use every documented member of `dvoc.Model`."""

import cmath
from typing import NamedTuple

from pydantic import Field

import dvoc


class State(NamedTuple):
    angle: float
    magnitude: float
    power: complex


def clamp(x, low, high):
    return min(max(x, low), high)


class Filtered(dvoc.Model):
    law = "filtered"
    gain: float = Field(0.02, gt=0)
    lag_s: float = Field(gt=0)

    @property
    def turn(self):
        return cmath.rect(1, self.kappa - cmath.phase(self.impedance))

    def error(self, power):
        p = clamp(self.p_set, self.p_low, self.p_high)
        return (complex(p, self.q_set) - power) * self.turn / min(self.rating_pu, self.current_limit)

    def rate(self, state, i):
        error = self.error(state.power)
        lag_s = self.lag_s + self.inductance
        return State(
            self.omega0 * self.gain * error.real,
            (self.v_set + 0.05 * error.imag - state.magnitude) / lag_s,
            (self.voltage(state) * i.conjugate() - state.power) / lag_s,
        )

    def voltage(self, state):
        return cmath.rect(state.magnitude, state.angle)

    def start(self, v, i, slip):
        return State(cmath.phase(v), abs(v), v * i.conjugate())

    def black_start(self):
        return State(0.1, 100 * abs(self.v0), 0j)

    def synchronised(self, v, i, slip):
        return State(cmath.phase(v), abs(v), complex(self.p_set, self.q_set))

    def slip(self, state):
        return self.gain * self.error(state.power).real


class Injector(dvoc.Model):
    law = "injector"
    forms_grid = False
    at_terminals = True

    def rate(self, v, i):
        terminals = v - self.impedance * i
        power = complex(clamp(self.p_set, self.p_low, self.p_high), self.q_set)
        return 100 * self.impedance * ((power / terminals).conjugate() - i)

    def voltage(self, v):
        return v

    def start(self, v, i, slip):
        return v
