import math

import numpy as np
import pytest

from instruments.shepherd import Shepherd

CELL = Shepherd(5.4, 3.65, 0.004, 0.55, 2.0)


@pytest.mark.parametrize("taken_ah", [0.0, 0.3, 2.7, 5.0])
@pytest.mark.parametrize("drawn_a", [8.0, 0.0, -4.0])
def test_the_voltage_is_that_of_the_printed_equations(taken_ah, drawn_a):
    """The thesis counts charge taken out, and a discharge as positive."""
    room_ah = 5.4 - taken_ah if drawn_a >= 0 else 0.54 + taken_ah
    printed_v = (
        3.65
        - 0.004 * 5.4 / room_ah * drawn_a
        - 0.004 * 5.4 / (5.4 - taken_ah) * taken_ah
        + 0.55 * math.exp(-0.5 * taken_ah)
    )
    assert CELL.voltage_v(1 - taken_ah / 5.4, -drawn_a) == pytest.approx(printed_v)


def test_it_is_finite_and_rises_past_both_ends():
    voltages_v = Shepherd(100, 3.65, 0.004, 0.55, 0.001).voltage_v(np.linspace(-1, 2, 301)[:, None], [-9, 9])
    assert voltages_v.shape == (301, 2)
    assert np.isfinite(voltages_v).all() and (np.diff(voltages_v, axis=0) >= 0).all()


def test_the_rest_curve_follows_the_model():
    socs, voltages_v = CELL.rest_curve(2.5)
    between = np.linspace(0.03, 1, 500)
    assert voltages_v[0] <= 2.5 < voltages_v[1]
    assert np.interp(between, socs, voltages_v) == pytest.approx(CELL.rest_voltage_v(between), abs=0.002)
