"""Fetches a board's captured waveform, a piece at each reading so that the limits stay watched."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from instruments.boards.protocol import numbers
from instruments.capture import Waveform
from instruments.errors import LinkError

# A quarter of a second on the wire.
_A_PIECE, _MOST_SAMPLES = 500, 20_000


class Download:
    def __init__(self, number: int) -> None:
        self._number = number
        self._counts: tuple[list[int], list[int]] = ([], [])
        self._waveform: Waveform | None = None

    def more(self, ask: Callable[[str], Mapping[str, str]]) -> Waveform | None:
        if self._waveform:
            return self._waveform
        fields = ask(f"WAVE {len(self._counts[0])} {_A_PIECE}")
        total, period_ns, bits, ripple_mv = (
            numbers(fields, key, 1)[0] for key in ("samples", "ns", "bits", "ripple_mV")
        )
        (zero_v, step_v), (zero_a, step_a) = (numbers(fields, key, 2, 1e-6) for key in ("uV", "uA"))
        if not (1 <= total <= _MOST_SAMPLES and 4 <= bits <= 24 and period_ns > 0 < step_v * step_a):
            raise LinkError("its waveform's description makes no sense")
        digits = -(-int(bits) // 4)
        pieces = [fields.get(key, "") for key in "vi"]
        if len(pieces[0]) != len(pieces[1]) or not all(
            re.fullmatch(f"([0-9A-Fa-f]{{{digits}}})+", each) for each in pieces
        ):
            raise LinkError("its waveform is incomplete")
        for counts, piece in zip(self._counts, pieces, strict=True):
            counts += (int(piece[start : start + digits], 16) for start in range(0, len(piece), digits))
        if len(self._counts[0]) >= total:
            both = np.array(self._counts, float)
            self._waveform = Waveform(
                np.arange(both.shape[1]) * period_ns / 1e9,
                zero_v + both[0] * step_v,
                zero_a + both[1] * step_a,
                step_v,
                step_a,
                self._number,
                bool(both.min() == 0 or both.max() >= 2**bits - 1),
                ripple_mv / 1000,
            )
        return self._waveform
