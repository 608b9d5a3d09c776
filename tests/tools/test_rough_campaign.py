"""A short seeded part of the rough campaign."""

import pytest

from tools.campaigns.rough import faulty_trial, healthy_trial
from tools.campaigns.rough_benches import SEQUENCES
from tools.campaigns.rough_faults import FAULTS


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2 * len(SEQUENCES)))
def test_healthy_benches(seed):
    assert healthy_trial(seed).failures == {}


@pytest.mark.parametrize("seed", [877, 992])
def test_a_supply_whose_voltmeter_is_later_than_the_packs_is_no_sign_of_a_stuck_one(seed):
    assert healthy_trial(seed).failures == {}


@pytest.mark.long
@pytest.mark.parametrize("seed", range(len(FAULTS)))
def test_faulty_benches(seed):
    assert faulty_trial(seed).failures == {}


@pytest.mark.parametrize("seed", [227, 659])
def test_a_sag_of_a_few_milliamperes_is_not_put_down_to_an_offset_or_to_noise(seed):
    trial = faulty_trial(seed)
    assert (trial.kind, trial.outcome, trial.failures) == ("least-voltage", "completed, and said so", {})
