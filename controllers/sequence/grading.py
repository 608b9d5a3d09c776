"""Acceptance criteria, and whether a run met them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Judgement:
    # The line of the sequence.
    text: str
    # NaN if the run did not get as far as measuring it.
    measured: float
    units: str
    # PASS, FAIL or INCOMPLETE.
    result: str

    @property
    def measured_text(self) -> str:
        return "not measured" if self.result == "INCOMPLETE" else f"{self.measured:.4g} {self.units}"
