"""The charger's power stages in their periodic steady states, with ideal diodes and switches."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.studies.linear import Transfer
from app.studies.results import Array
from app.studies.solving import bisect, held

_POINTS_A_PHASE = 100


@dataclass(frozen=True)
class Rectifier:
    """A full bridge into a capacitor and a resistor."""

    peak_v: float
    mains_hz: float
    load_ohm: float
    farad: float

    @property
    def _decay(self) -> float:
        """The time constant, as an angle of the mains."""
        return 2 * math.pi * self.mains_hz * self.load_ohm * self.farad

    @property
    def _off(self) -> float:
        """The angle at which the mains begins to fall faster than the capacitor can."""
        return math.pi - math.atan(self._decay)

    def _coasting(self, angle: float) -> float:
        return math.sin(self._off) * math.exp((self._off - angle) / self._decay)

    @cached_property
    def _on(self) -> float:
        return bisect(lambda angle: math.sin(angle) - self._coasting(angle + math.pi), 0, math.pi / 2)

    @property
    def lowest_v(self) -> float:
        return self.peak_v * math.sin(self._on)

    @property
    def ripple(self) -> float:
        """Peak to peak, as a share of the mean."""
        return (self.peak_v - self.lowest_v) / self.mean_v

    @property
    def mean_v(self) -> float:
        on, off = self._on, self._off
        area = math.cos(on) - math.cos(off) + self._decay * (math.sin(off) - math.sin(on))
        return self.peak_v * area / math.pi

    @property
    def diode_peak_a(self) -> float:
        angle = max(self._on, math.atan(1 / self._decay))
        return self.peak_v / self.load_ohm * (self._decay * math.cos(angle) + math.sin(angle))

    def waveform_v(self, times_s: Array) -> Array:
        angles = (2 * math.pi * self.mains_hz * times_s - self._off) % math.pi + self._off
        coasting = [self._coasting(angle) for angle in angles.tolist()]
        return self.peak_v * np.where(angles < self._on + math.pi, coasting, np.abs(np.sin(angles)))


@dataclass(frozen=True)
class Ripples:
    """One switching period."""

    times_s: Array
    inductor_a: Array
    battery_a: Array


@dataclass(frozen=True)
class Buck:
    """A synchronous stage, into a battery that is a source behind `load_ohm`."""

    input_v: float
    output_v: float
    current_a: float
    henry: float
    farad: float
    esr_ohm: float
    load_ohm: float
    switching_hz: float

    @property
    def duty(self) -> float:
        return self.output_v / self.input_v

    @property
    def plant(self) -> Transfer:
        """From the duty to the output's voltage. Niknam's (4.4) is this for a small series resistance."""
        henry, farad, esr_ohm, load_ohm = self.henry, self.farad, self.esr_ohm, self.load_ohm
        return Transfer(
            [self.input_v * esr_ohm * farad, self.input_v],
            [henry * farad * (1 + esr_ohm / load_ohm), henry / load_ohm + esr_ohm * farad, 1],
        )

    def ripples(self) -> Ripples:
        """The state is what the inductor's current and the capacitor's voltage differ from their means by."""
        loop_ohm = self.esr_ohm + self.load_ohm
        to_battery = np.array([self.esr_ohm, 1.0]) / loop_ohm
        matrix = np.array([-to_battery * self.load_ohm / self.henry, ([1.0, 0.0] - to_battery) / self.farad])
        phases = []
        for share, drive_v in ((self.duty, self.input_v - self.output_v), (1 - self.duty, -self.output_v)):
            step_s = share / (self.switching_hz * _POINTS_A_PHASE)
            moved, driven = held(matrix, step_s)
            step = np.block([[moved, driven[:, :1] * drive_v / self.henry], [0.0, 0.0, 1.0]])
            phases.append((step_s, step))
        period = np.matmul(*(np.linalg.matrix_power(step, _POINTS_A_PHASE) for _, step in reversed(phases)))
        times_s, states = [0.0], [np.append(np.linalg.solve(np.eye(2) - period[:2, :2], period[:2, 2]), 1.0)]
        for step_s, step in phases:
            for _ in range(_POINTS_A_PHASE):
                times_s.append(times_s[-1] + step_s)
                states.append(step @ states[-1])
        apart = np.array(states)[:, :2]
        return Ripples(np.array(times_s), self.current_a + apart[:, 0], self.current_a + apart @ to_battery)
