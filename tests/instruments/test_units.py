import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from instruments.errors import InputError
from instruments.units import Kind, duration_text, parse_quantity


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        ("4.2 V", Kind.VOLTAGE, 4.2), ("4,2v", Kind.VOLTAGE, 4.2), ((
"4200 MV"
), Kind.VOLTAGE, 4.2), ("0,500 A", Kind.CURRENT, 0.5),
        ("50 \N{MICRO SIGN}A", Kind.CURRENT, 50e-6), ((
"50 \N{GREEK SMALL LETTER MU}A"
), Kind.CURRENT, 50e-6), ("50uA", Kind.CURRENT, 50e-6),
        ("65 m\N{OHM SIGN}", Kind.RESISTANCE, 0.065), ((
"4 \N{GREEK CAPITAL LETTER OMEGA}"
), Kind.RESISTANCE, 4), ("65 MOHM", Kind.RESISTANCE, 0.065),
        ("45 °C", Kind.TEMPERATURE, 45), ((
"45\N{DEGREE CELSIUS}"
), Kind.TEMPERATURE, 45), ("\N{MINUS SIGN}5 degC", Kind.TEMPERATURE, -5),
        ("C/20", Kind.C_RATE, 0.05), ("0.5 c", Kind.C_RATE, 0.5), ("10 m", Kind.TIME, 600), ((
"1.5\thours"
), Kind.TIME, 5400),
        ("2600 mAh", Kind.CHARGE, 2.6), ("1e-3 A", Kind.CURRENT, 0.001), ((
"30\N{NO-BREAK SPACE}%"
), Kind.SHARE, 0.3),
    ],
)  # fmt: skip
def test_reads_what_people_type(text, kind, value):
    assert parse_quantity(text, kind).value == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,500 A", "1.500 or 1500"),
        ("4.2", "with its unit"),
        ("4.2 V", "not a current"),
        ("nan A", "not a current"),
        ("1e999 A", "too large"),
    ],
)
def test_refuses_what_is_unclear(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_quantity(text, Kind.CURRENT)


@given(st.text("0123456789.,e-+ /CVAmµhcel%", max_size=12) | st.text(max_size=12))
def test_any_text_is_refused_or_reads_back_the_same(text):
    with contextlib.suppress(InputError):
        quantity = parse_quantity(text, *Kind)
        assert parse_quantity(str(quantity), quantity.kind) == quantity


def test_durations():
    assert [duration_text(s) for s in (0.25, 45, 725, 12000, 352800)] == [
        "0.25 s",
        "45 s",
        "12 min 5 s",
        "3 h 20 min",
        "4 d 2 h",
    ]
