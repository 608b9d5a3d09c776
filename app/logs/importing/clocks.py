"""Durations like 1d 02:03:04.5, and dates with a time of day."""

import math
import re
from collections.abc import Sequence
from datetime import date
from enum import Enum, auto
from functools import lru_cache
from itertools import repeat

import numpy as np

from app.logs.importing.numbers import Reals, is_missing, is_number

DAY_S = 86400.0
_FRACTION = r"\d{1,12}(?:[.,]\d+)?"
_CLOCK = re.compile(
    rf"(?:(?P<days>\d{{1,6}})(?: ?d(?:ays?)?,? ?|[-. ]))?(?P<parts>(?:\d{{1,9}}: ?){{1,3}}{_FRACTION})"
    r" ?(?P<half>[ap]\.?m\.?)?"
)
_IN_WORDS = re.compile(
    rf"p?(?:({_FRACTION}) ?d(?:ays?)?)? ?t?(?:({_FRACTION}) ?h(?:rs?|ours?)?)? ?"
    rf"(?:({_FRACTION}) ?m(?:ins?)?)? ?(?:({_FRACTION}) ?s(?:ecs?)?)?"
)
_MOMENT = re.compile(
    r"(?P<day>.*?[\d.])(?:(?:,? +|t|_)(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,:]\d+)?)?(?: ?[ap]\.?m\.?)?))?"
    r"(?(clock) ?(?P<zone>z|utc|gmt|[-+]\d\d:?\d\d)?)"
)
_DAY = re.compile(r"(?:[a-z]+,? )??(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d\d?|[a-z]{3,9})[-/., ]+(\d{1,4})")
# 1.02:03:04 is a day and two hours.
_DOTTED_DAYS = re.compile(r"\.\d+:")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_UNIX_DAY = date(1970, 1, 1).toordinal()
_NO_DAY = (math.nan, math.nan)


class Spelling(Enum):
    NUMBER = auto()
    DURATION = auto()
    DATE = auto()


def spelling_of(fields: Sequence[str]) -> Spelling:
    """That of most of the first values."""
    found = [_spelling(field.strip().lower()) for field in fields[:50] if not is_missing(field)]
    return max(Spelling, key=found.count)


def _spelling(text: str) -> Spelling | None:
    if not np.isnan(_moment(text)[:2]).all():
        return Spelling.DATE
    if is_number(text):
        return Spelling.NUMBER
    return None if math.isnan(_duration(text, 1.0)) else Spelling.DURATION


def has_two_parts(fields: Sequence[str]) -> bool:
    """Like 12:30, which may be hours and minutes, or minutes and seconds."""
    return all(re.fullmatch(r"\s*\d+:\d\d\s*", field) or is_missing(field) for field in fields[:50])


def read_durations(fields: Sequence[str], pair_s: float = 1.0) -> Reals:
    """In seconds, and NaN for what is none. `pair_s` is what the 30 of 12:30 counts."""
    quick = _regular_clocks(fields)
    if quick is not None:
        return quick
    return np.array([_duration(field.strip().lower(), pair_s) for field in fields], float)


def _regular_clocks(fields: Sequence[str]) -> Reals | None:
    """A whole column of h:mm:ss at once, with days before or AM and PM after. None if any value differs."""
    text, count = "\n".join(fields), len(fields)
    if set(map(str.count, fields, repeat(":"))) != {2} or "-" in text or _DOTTED_DAYS.search(text):
        return None
    has_days, has_halves = text.count("d") == count, text.count("M") == count
    text = text.replace("AM", ":0").replace("PM", ":12").replace("d", ":").replace(",", ".")
    try:
        parts = np.array(text.replace("\n", ":").split(":"), float).reshape(count, 3 + has_days + has_halves)
    except ValueError:
        return None
    hours, minutes, seconds = parts[:, has_days : has_days + 3].T
    if not np.isfinite(parts).all():
        return None
    if has_halves:
        hours = hours % 12 + parts[:, -1]
    total: Reals = 3600 * hours + 60 * minutes + seconds + has_days * DAY_S * parts[:, 0]
    return total


def _duration(text: str, pair_s: float) -> float:
    if match := _CLOCK.fullmatch(text[:60]):
        parts = match["parts"].replace(",", ".").split(":")
        if len(parts) == 4 and len(parts[3]) == 3 and parts[3].isdecimal():
            parts[2:] = [f"{parts[2]}.{parts[3]}"]
        values = [float(part) for part in parts]
        if len(values) == 2 and (match["half"] or match["days"] or (pair_s == 60 and "." not in parts[1])):
            values.append(0.0)
        days, hours, minutes, seconds = [0.0] * (4 - len(values)) + values
        if match["half"]:
            hours = hours % 12 + 12 * match["half"].startswith("p")
        return (days + float(match["days"] or 0)) * DAY_S + 3600 * hours + 60 * minutes + seconds
    if (match := _IN_WORDS.fullmatch(text[:60])) and any(match.groups()):
        amounts = (float((part or "0").replace(",", ".")) for part in match.groups())
        return sum(amount * unit_s for amount, unit_s in zip(amounts, (DAY_S, 3600, 60, 1), strict=True))
    return 0.0 if text == "0" else math.nan


def read_moments(fields: Sequence[str]) -> Reals:
    """For each, seconds since 1970 if the month stands first, and if the day does; and 1 if it has a zone.

    A reading that is not possible is NaN. Without a zone, the seconds are those of the wall clock.
    """
    parts = [field.strip().replace("T", " ").partition(" ") for field in fields]
    clocks = [part[2] for part in parts]
    is_utc = all(clock.endswith("Z") for clock in clocks)
    seconds = _regular_clocks([clock[:-1] for clock in clocks] if is_utc else clocks)
    if seconds is None:
        return np.array([_moment(field.strip().lower()) for field in fields], float).reshape(-1, 3)
    places: dict[str, int] = {}
    chosen = [places.setdefault(part[0], len(places)) for part in parts]
    days = np.array([_day(text.lower()) for text in places])[chosen]
    return np.column_stack((days + seconds[:, None], np.full(len(fields), float(is_utc))))


def _moment(text: str) -> tuple[float, float, float]:
    if not (match := _MOMENT.fullmatch(text[:60])):
        return math.nan, math.nan, 0.0
    seconds = _duration(match["clock"], 60.0) if match["clock"] else 0.0
    if (zone := match["zone"] or "")[:1] in ("+", "-"):
        seconds -= int(f"{zone[0]}1") * (3600 * int(zone[1:3]) + 60 * int(zone[-2:]))
    month_first, day_first = _day(match["day"])
    return month_first + seconds, day_first + seconds, float(bool(zone))


@lru_cache(maxsize=4096)
def _day(text: str) -> tuple[float, float]:
    if not (match := _DAY.fullmatch(text.rstrip(",."))):
        return _NO_DAY
    first, mark, second, third = match.groups()
    if first.isdecimal() and len(first) == 4:
        orders = [(first, second, third)]
    elif len(third) not in (2, 4):
        return _NO_DAY
    elif first.isalpha():
        orders = [(third, first, second)]
    elif second.isalpha() or mark == ".":
        orders = [(third, second, first)]
    else:
        orders = [(third, first, second), (third, second, first)]
    return _midnight(*orders[0]), _midnight(*orders[-1])


def _midnight(year: str, month: str, day: str) -> float:
    try:
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return (date(int(year) + 2000 * (len(year) == 2), number, int(day)).toordinal() - _UNIX_DAY) * DAY_S
    except ValueError:
        return math.nan
