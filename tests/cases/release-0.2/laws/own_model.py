"""A control law of your own: the synchronverter.

Q.-C. Zhong and G. Weiss, "Synchronverters: Inverters That Mimic Synchronous Generators",
IEEE Transactions on Industrial Electronics 58(4), 2011. Here it is per unit, with speed ω, flux ψ
and rating S, and its voltage droop acts on the EMF e = ω·ψ·e^{jθ}:

    2H·dω/dt = (p* − p/ω)/S − (ω − 1)/m_p          dθ/dt = ω0·(ω − 1)
    τ·dψ/dt  = m_q·(q* − q)/S + v* − |e|

    dvoc check examples/own_model.toml --models examples/own_model.py
    dvoc up examples/own_model.toml --models examples/own_model.py
"""

import cmath

from pydantic import Field

import dvoc


class Synchronverter(dvoc.Model):
    law = "synchronverter"

    # Its keys in a scenario. One with no default must be given.
    inertia_s: float = Field(gt=0)
    m_p: float = Field(0.01, gt=0)
    m_q: float = Field(0.05, gt=0)
    flux_s: float = Field(0.02, gt=0)

    def rate(self, state, i):
        _, speed, _ = state
        e = self.voltage(state)
        s = e * i.conjugate()
        torque = (self.p_set - s.real / speed) / self.rating_pu - (speed - 1) / self.m_p
        excitation = self.m_q * (self.q_set - s.imag) / self.rating_pu + self.v_set - abs(e)
        return self.omega0 * (speed - 1), torque / (2 * self.inertia_s), excitation / self.flux_s

    def voltage(self, state):
        angle, speed, flux = state
        return cmath.rect(speed * flux, angle)

    def start(self, v, i, slip):
        speed = 1 + slip
        return cmath.phase(v), speed, abs(v) / speed
