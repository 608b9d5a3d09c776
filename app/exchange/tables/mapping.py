"""Settles which column plays which role, and in what unit."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import chain

from app.exchange.tables.clocks import Spelling, spelling_of
from app.exchange.tables.heading import Heading
from app.exchange.tables.hints import CHANNELS, NO_COLUMN, TIMES, Hints, Role, UnclearError
from app.exchange.tables.names import (
    KINDS,
    direction_of,
    is_net_charge,
    key_of,
    meaning_of,
    scale_of,
    split_unit,
    temperature_scale,
)
from app.exchange.tables.numbers import is_number
from app.exchange.tables.rows import Rows
from instruments.errors import quoted, suggestion
from instruments.units import Kind

_MOST_CHANNELS = 256
_OF_A_SWEEP = re.compile(r"\bfreq|\bhz\b", re.IGNORECASE)
_ESSENTIAL = (Role.TIME, Role.VOLTAGE, Role.CURRENT)
_USUAL_UNITS = {
    Kind.TIME: ("s", "ms", "min", "h", "d"),
    Kind.VOLTAGE: ("V", "mV"),
    Kind.CURRENT: ("A", "mA", "µA"),
    Kind.CHARGE: ("Ah", "mAh", "µAh"),
    Kind.ENERGY: ("Wh", "mWh"),
    Kind.TEMPERATURE: ("°C", "°F", "K"),
}


@dataclass(frozen=True)
class Choice:
    role: Role
    position: int
    name: str
    # Empty if neither the file nor the operator gives one.
    unit: str
    rank: int = 0

    @property
    def scale(self) -> float:
        has_scale = self.unit and self.role in KINDS and self.role is not Role.TEMPERATURE
        return (scale_of(self.unit, KINDS[self.role]) or 1.0) if has_scale else 1.0

    @property
    def is_understood(self) -> bool:
        if not self.unit or self.role not in KINDS or self.role is Role.DATE:
            return True
        is_temperature = self.role is Role.TEMPERATURE
        return bool(temperature_scale(self.unit) if is_temperature else scale_of(self.unit, KINDS[self.role]))


def usual_units(role: Role) -> tuple[str, ...]:
    return _USUAL_UNITS[KINDS[role]] if role in KINDS else ()


def unit_question(problem: str, *roles: Role) -> UnclearError:
    ways = (" or ".join(f"--unit {role}={unit}" for unit in usual_units(role)[:2]) for role in roles)
    return UnclearError(problem, f"Give the unit, like {'; '.join(ways)}.")


def candidates(heading: Heading) -> dict[Role, list[Choice]]:
    """By the headings alone, the surest first."""
    found: dict[Role, list[Choice]] = {}
    for position, name in enumerate(heading.names):
        below = heading.unit(position)
        meaning = meaning_of(name) if name else None
        if below and not split_unit(name)[1]:
            meaning = meaning_of(f"{name} [{below}]") or meaning
        if meaning:
            choice = Choice(meaning.role, position, name, meaning.unit, meaning.rank)
            found.setdefault(meaning.role, []).append(choice)
    return {role: sorted(each, key=lambda one: (one.rank, not one.unit)) for role, each in found.items()}


def propose(heading: Heading, sample: Rows, hints: Hints) -> dict[Role, list[Choice]]:
    """For each role the columns that may play it: several if they are channels, or equally likely."""
    given: dict[Role, list[Choice]] = {}
    for role, name in hints.columns:
        given.setdefault(role, []).extend([] if name.lower() == NO_COLUMN else [_given(heading, role, name)])
    taken = {choice.position for choices in given.values() for choice in choices}
    found = {
        role: [each for each in choices if each.position not in taken]
        for role, choices in candidates(heading).items()
    }
    # Some testers have a numeric "State" beside the one in words, and some name the step in its own column.
    found[Role.STATE] = [
        replace(each, role=Role.STATE)
        for each in found.get(Role.STATE, []) + found.get(Role.STEP, [])
        if _has_words(sample.column(each.position))
    ]
    found[Role.STATE].sort(
        key=lambda each: all(direction_of(text) is None for text in sample.column(each.position))
    )
    chosen = {role: _best(role, choices) for role, choices in found.items() if choices}
    chosen |= {role: choices if role in CHANNELS else choices[-1:] for role, choices in given.items()}
    voltages = chosen.get(Role.VOLTAGE, [])
    # Only a working electrode's potential has the counter electrode's taken from it.
    is_electrode = Role.VOLTAGE not in given and any(key_of(each.name) == "ewev" for each in voltages)
    if not is_electrode and Role.COUNTER_ELECTRODE not in given:
        chosen.pop(Role.COUNTER_ELECTRODE, None)
    if chosen.get(Role.CURRENT):
        chosen.pop(Role.INCREMENT, None)
    if chosen.get(Role.TIME) and chosen.get(Role.DATE) and Role.DATE not in given:
        chosen[Role.DATE] = [_clock_beside(chosen[Role.DATE][0], chosen, heading, sample)]
    for role in TIMES:
        chosen[role] = [_without_needless_unit(each, sample) for each in chosen.get(role, [])]
    units = dict(hints.units)
    if Role.TIME in units and not chosen.get(Role.TIME):
        units.setdefault(Role.STEP_TIME if chosen.get(Role.STEP_TIME) else Role.DATE, units[Role.TIME])
    return {
        role: [replace(each, unit=units.get(role, each.unit)) for each in choices]
        for role, choices in chosen.items()
        if choices
    }


def choose_columns(heading: Heading, sample: Rows, hints: Hints) -> list[Choice]:
    chosen = propose(heading, sample, hints)
    is_net = any(is_net_charge(each.name) for each in chosen.get(Role.CAPACITY, []))
    stand_ins = {Role.TIME: TIMES, Role.CURRENT: (Role.INCREMENT, *[Role.CAPACITY] * is_net)}
    missing = [role for role in _ESSENTIAL if chosen.keys().isdisjoint((role, *stand_ins.get(role, ())))]
    if missing:
        names = ", ".join(map(quoted, heading.names[:20])) + (", ..." if len(heading.names) > 20 else "")
        ways = " ".join(f"--column {role}=NAME" for role in missing)
        lacking = " or ".join(filter(None, (", ".join(missing[:-1]), missing[-1])))
        is_sweep = any(_OF_A_SWEEP.search(each) for each in (*heading.names, *heading.title[-5:]))
        raise UnclearError(
            f"it has no column of {lacking}; its columns are {names}.",
            "An impedance sweep is for the Impedance page, or 'cellbench fit eis'. " * is_sweep
            + f"A measurement needs time, voltage and current. If they are there, give {ways}.",
        )
    for role in _ESSENTIAL:
        if len(choices := chosen.get(role, [])) > 1:
            names = " or ".join(f"{quoted(each.name)} (column {each.position + 1})" for each in choices[:6])
            raise UnclearError(f"the {role} could be {names}.", f"Choose with --column {role}=NUMBER.")
    flat = list(dict.fromkeys(choice for choices in chosen.values() for choice in choices))
    needed = [each for role in _ESSENTIAL for each in ((role,) if role in chosen else stand_ins[role])]
    for choice in flat:
        if not choice.is_understood and (choice.role in needed or choice.role in hints.units):
            problem = f"{quoted(choice.unit)}, for {quoted(choice.name)}, is not a unit of {choice.role}."
            raise unit_question(problem, choice.role)
    # Digatron gives a sensor's name in place of its unit.
    return [each for each in flat if each.is_understood or each.role is Role.TEMPERATURE]


def _clock_beside(days: Choice, chosen: dict[Role, list[Choice]], heading: Heading, sample: Rows) -> Choice:
    """Days alone cannot check the unit of the time, but a time of day in the next column can."""
    after = days.position + 1
    if after >= len(heading.names) or any(each.position == after for each in chain(*chosen.values())):
        return days
    own, next_to = sample.column(days.position), sample.column(after)
    is_split = spelling_of(own) is Spelling.DATE and spelling_of(next_to) is Spelling.DURATION
    return (
        Choice(Role.DATE, after, heading.names[after], "") if is_split and ":" not in "".join(own) else days
    )


def _without_needless_unit(choice: Choice, sample: Rows) -> Choice:
    """A clock or a date carries its own scale, however the heading describes it."""
    is_needless = (
        not choice.is_understood and spelling_of(sample.column(choice.position)) is not Spelling.NUMBER
    )
    return replace(choice, unit="") if is_needless else choice


def _has_words(fields: list[str]) -> bool:
    filled = Counter(field for field in fields if field.strip())
    return sum(count for field, count in filled.items() if is_number(field)) < filled.total() / 2


def _best(role: Role, choices: list[Choice]) -> list[Choice]:
    if role in CHANNELS:
        return sorted(choices, key=lambda each: (each.rank, each.position))[:_MOST_CHANNELS]
    first = choices[0]
    if role not in _ESSENTIAL:
        return [first]

    def is_rival(other: Choice) -> bool:
        # time/s and time/h are one quantity twice.
        is_same_name = key_of(split_unit(other.name)[0]) == key_of(split_unit(first.name)[0])
        return other.rank == first.rank and not (other.unit != first.unit and is_same_name)

    return list(filter(is_rival, choices))


def _given(heading: Heading, role: Role, wanted: str) -> Choice:
    names = heading.names
    for matches in (
        [index for index, name in enumerate(names) if name == wanted],
        [index for index in range(len(names)) if str(index + 1) == wanted],
        [index for index, name in enumerate(names) if key_of(name) == key_of(wanted)],
        [index for index, name in enumerate(names) if key_of(split_unit(name)[0]) == key_of(wanted)],
    ):
        if len(matches) > 1:
            problem = f"{len(matches)} columns are called {quoted(wanted)}."
            raise UnclearError(problem, f"Choose with --column {role}=NUMBER.")
        if matches:
            return Choice(role, matches[0], names[matches[0]], _unit(heading, matches[0], role))
    raise UnclearError(f"it has no column {quoted(wanted)}.", suggestion(wanted, names[:40]))


def _unit(heading: Heading, position: int, role: Role) -> str:
    name = heading.names[position]
    if role not in KINDS:
        return ""
    if (meaning := meaning_of(name)) and KINDS.get(meaning.role) is KINDS[role] and meaning.unit:
        return meaning.unit
    ending = name.replace("_", " ").rpartition(" ")[2]
    is_unit = ending != name and scale_of(ending, KINDS[role])
    return split_unit(name)[1] or heading.unit(position) or (ending if is_unit else "")
