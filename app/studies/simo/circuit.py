"""One buck stage whose inductor serves each output in turn, for a slot of whole switching cycles.

All parts are ideal, and each load is a resistor. Current that is left in the inductor at the end of a slot
goes to the next output: that is cross-regulation, and in a circuit with dead time also a voltage spike.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from app.studies.solving import bisect

MOST_DUTY = 0.95
# The adaptive reset counts on this share of the output's voltage, which sags as the current runs out.
_SAG = 0.98


class Reset(StrEnum):
    # The last cycles of a slot have no pulse, if its output is in CCM.
    FIXED = "fixed"
    # Pulses are cut short just so that the current has run out when the slot ends.
    ADAPTIVE = "adaptive"
    NONE = "none"


@dataclass(frozen=True)
class Circuit:
    input_v: float
    outputs_v: tuple[float, ...]
    # In each output's slot, whose end is the dead time.
    cycles: tuple[int, ...]
    henry: float
    farad: float
    period_s: float
    dead_s: float
    reset_cycles: int

    @property
    def frame_s(self) -> float:
        return sum(self.cycles) * self.period_s

    def share(self, output: int) -> float:
        return self.cycles[output] / sum(self.cycles)

    def critical_a(self, output: int) -> float:
        """The load at which each pulse's current just runs out as the next begins."""
        output_v = self.outputs_v[output]
        return (
            self.share(output) * output_v * (1 - output_v / self.input_v) * self.period_s / (2 * self.henry)
        )

    def printed_duty(self, output: int, load_a: float) -> float:
        """Huang's (6.7) solved for the duty, and his (6.11) above the critical load."""
        return self.outputs_v[output] / self.input_v * min(1.0, math.sqrt(load_a / self.critical_a(output)))

    def printed_gain(self, output: int, load_a: float, duty: float, *, is_continuous: bool) -> float:
        k = 2 * self.henry * load_a / (self.outputs_v[output] * self.period_s * self.share(output))
        return duty if is_continuous else 2 / (1 + math.sqrt(1 + 4 * k / max(duty, 1e-9) ** 2))

    def printed_reset_s(self, output: int, load_a: float) -> float:
        """His (6.14), which takes the current to be at its steady level from the start of the slot."""
        valley_a = max(0.0, load_a - self.critical_a(output)) / self.share(output)
        return valley_a * self.henry / self.outputs_v[output]

    def needed(self, output: int, load_a: float) -> tuple[float, float]:
        """The duty and the reset time that this load takes, as each slot starts from no current."""
        if load_a <= self.critical_a(output):
            return self.printed_duty(output, load_a), 0.0
        output_v, period_s, pulses = (
            self.outputs_v[output],
            self.period_s,
            self.cycles[output] - self.reset_cycles,
        )

        def gained_a(duty: float) -> float:
            return (duty * self.input_v - output_v) * period_s / self.henry

        def surplus_c(duty: float) -> float:
            first_c = (self.input_v * duty * (2 - duty) - output_v) * period_s**2 / (2 * self.henry)
            stairs_c = gained_a(duty) * period_s * pulses * (pulses - 1) / 2
            tail_c = (pulses * gained_a(duty)) ** 2 * self.henry / (2 * output_v)
            return pulses * first_c + stairs_c + tail_c - load_a * self.frame_s

        duty = bisect(surplus_c, output_v / self.input_v, 1.0)
        return duty, pulses * gained_a(duty) * self.henry / output_v


@dataclass
class Slot:
    """What an output saw in its slot, and since the one before."""

    duty: float
    mean_v: float = 0.0
    peak_a: float = 0.0
    left_a: float = 0.0
    # From the end of the last pulse until the current ran out, or the slot did.
    fall_s: float = 0.0
    is_continuous: bool = False


@dataclass
class Converter:
    """The circuit's state, with a PI loop for each output that acts once a frame on its mean voltage."""

    circuit: Circuit
    reset: Reset
    gains: tuple[float, float]
    voltages_v: list[float]
    means_v: list[float]
    integrals: list[float]
    current_a: float = 0.0
    time_s: float = 0.0
    # If it is a list: the time, the current and each voltage at every switching instant.
    trace: list[tuple[float, ...]] | None = None

    def frame(self, loads_a: Sequence[float]) -> list[Slot]:
        circuit, slots = self.circuit, []
        siemens = [load_a / output_v for load_a, output_v in zip(loads_a, circuit.outputs_v, strict=True)]
        for output in range(len(siemens)):
            error_v = circuit.outputs_v[output] - self.means_v[output]
            integral = self.integrals[output] + self.gains[1] * circuit.frame_s * error_v
            self.integrals[output] = min(max(integral, 0.0), MOST_DUTY)
            slot = Slot(min(max(self.integrals[output] + self.gains[0] * error_v, 0.0), MOST_DUTY))
            self._serve(output, slot, siemens)
            slots.append(slot)
        return slots

    def _serve(self, output: int, slot: Slot, siemens: Sequence[float]) -> None:
        """Each stretch between two switching instants is one step of the trapezoidal rule."""
        circuit, trace, loaded = self.circuit, self.trace, siemens[output]
        input_v, henry, farad, period_s = circuit.input_v, circuit.henry, circuit.farad, circuit.period_s
        cycles, current_a, voltage_v = circuit.cycles[output], self.current_a, self.voltages_v[output]
        slot_s, now_s, area, pulse_end_s = cycles * period_s, 0.0, 0.0, 0.0
        # With no reset the current needs a path at all times, so the output switches can have no dead time.
        open_s = slot_s if self.reset is Reset.NONE else slot_s - circuit.dead_s

        def note() -> None:
            assert trace is not None
            others = zip(self.voltages_v, siemens, strict=True)
            voltages_v = [each * math.exp(-now_s * load / farad) for each, load in others]
            voltages_v[output] = voltage_v
            trace.append((self.time_s + now_s, current_a, *voltages_v))

        def conduct(source_v: float, until_s: float) -> None:
            nonlocal current_a, voltage_v, now_s, area
            seconds = until_s - now_s
            to_a, to_v = seconds / (2 * henry), seconds / (2 * farad)
            mean_v = (voltage_v + to_v * (current_a + to_a * source_v)) / (1 + to_v * (loaded + to_a))
            end_a = current_a + 2 * to_a * (source_v - mean_v)
            if end_a < 0:
                seconds *= current_a / (current_a - end_a)
                to_v, end_a = seconds / (2 * farad), 0.0
                mean_v = (voltage_v + to_v * current_a / 2) / (1 + to_v * loaded)
            current_a, voltage_v = end_a, 2 * mean_v - voltage_v
            now_s, area = now_s + seconds, area + mean_v * seconds
            if trace is not None:
                note()

        def wait(until_s: float) -> None:
            nonlocal voltage_v, now_s, area
            fallen_v = -voltage_v * math.expm1((now_s - until_s) * loaded / farad)
            voltage_v, now_s, area = voltage_v - fallen_v, until_s, area + fallen_v * farad / loaded
            if trace is not None:
                note()

        would_outlast = slot.duty * input_v * period_s > voltage_v * (period_s - circuit.dead_s)
        pulses = cycles - (circuit.reset_cycles if self.reset is Reset.FIXED and would_outlast else 0)
        for cycle in range(cycles):
            end_s = min((cycle + 1) * period_s, open_s)
            on_s = min(slot.duty * period_s, end_s - now_s) if cycle < pulses else 0.0
            if self.reset is Reset.ADAPTIVE:
                on_s = min(on_s, (_SAG * voltage_v * (open_s - now_s) - current_a * henry) / input_v)
            if on_s > 0:
                slot.is_continuous |= cycle > 0 and current_a > 0
                conduct(input_v, now_s + on_s)
                slot.peak_a, pulse_end_s = max(slot.peak_a, current_a), now_s
            if current_a > 0:
                conduct(0.0, end_s)
                slot.fall_s = now_s - pulse_end_s
            if now_s < end_s:
                wait(end_s)
        slot.left_a = current_a
        wait(slot_s)
        for other, load in enumerate(siemens):
            self.voltages_v[other] *= math.exp(-slot_s * load / farad)
        self.voltages_v[output], self.current_a, self.time_s = voltage_v, current_a, self.time_s + slot_s
        # The loop sees the mean from this slot's start to the next one's, until when the output only decays.
        idle = (circuit.frame_s - slot_s) * loaded / farad
        area -= voltage_v * math.expm1(-idle) * farad / loaded
        slot.mean_v = self.means_v[output] = area / circuit.frame_s


def started(
    circuit: Circuit, reset: Reset, gains: tuple[float, float], loads_a: Sequence[float]
) -> Converter:
    """Near its steady state."""
    duties = [circuit.needed(output, load_a)[0] for output, load_a in enumerate(loads_a)]
    return Converter(circuit, reset, gains, list(circuit.outputs_v), list(circuit.outputs_v), duties)
