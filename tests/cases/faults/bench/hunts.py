# dvoc bench hunts.toml --models hunts.py --test last-machine-3
# Right: it fails, since its frequency swings by 0.6 Hz for ever.
import cmath
import math

import dvoc


class Hunt(dvoc.Model):
    """Droop, whose frequency hunts by 0.3 Hz at 2 Hz once it carries reactive power."""

    law = "hunt"

    def rate(self, state, i):
        _, p, q, t = state
        s = self.voltage(state) * i.conjugate() / self.rating_pu
        on = min(max((q - self.q_set / self.rating_pu - 0.03) / 0.03, 0.0), 1.0)
        slip = 0.01 * (self.p_set / self.rating_pu - p) + 0.005 * t.imag
        turn = 4j * math.pi * t + 20 * (on - abs(t) ** 2 - 0.001) * t + 5 * (s.imag - q)
        return self.omega0 * slip, (s.real - p) / 0.01, (s.imag - q) / 0.01, turn

    def voltage(self, state):
        return cmath.rect(self.v_set + 0.05 * (self.q_set / self.rating_pu - state[2]), state[0])

    def start(self, v, i, slip):
        s = v * i.conjugate() / self.rating_pu
        return cmath.phase(v), s.real, s.imag, 0j
