"""Equivalent circuits in impedance.py's notation, like R0-p(R1,CPE1)-W1, with their derivatives.

Many sets of parameters are worked out at once: one a row. Every parameter is held as its logarithm,
except a CPE's exponent.
"""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from controllers.impedance.spectrum import Complexes, Reals
from instruments.errors import InputError, quoted, suggestion

# The units of each kind's parameters. A CPE's exponent has none.
UNITS = {
    "R": ("Ohm",),
    "C": ("F",),
    "L": ("H",),
    "CPE": ("Ohm^-1 s^a", ""),
    "W": ("Ohm s^-1/2",),
    "Wo": ("Ohm", "s"),
    "Ws": ("Ohm", "s"),
}
_KINDS = {kind.lower(): kind for kind in UNITS}
MOST_PARAMETERS = 30
_LONGEST = 300


@dataclass(frozen=True)
class Element:
    kind: str
    name: str
    # Of its first parameter.
    place: int


@dataclass(frozen=True)
class Group:
    is_parallel: bool
    parts: tuple["Element | Group", ...]


Part = Element | Group


def elements_of(part: Part) -> list[Element]:
    return (
        [part] if isinstance(part, Element) else [each for inner in part.parts for each in elements_of(inner)]
    )


def text_of(part: Part) -> str:
    if isinstance(part, Element):
        return part.name
    texts = map(text_of, part.parts)
    return f"p({','.join(texts)})" if part.is_parallel else "-".join(texts)


class Circuit:
    def __init__(self, text: str) -> None:
        if len(text) > _LONGEST:
            raise InputError(f"A circuit has at most {_LONGEST} characters.")
        self._text, self._tokens = text, re.findall(r"[pP]\(|\w+|\S", re.sub(r"\s", "", text))[::-1]
        self.names: list[str] = []
        self.units: list[str] = []
        self._seen: set[str] = set()
        self.root = self._series()
        if self._tokens:
            raise self._error(f"{quoted(self._tokens[-1])} does not belong there.")
        if len(self.names) > MOST_PARAMETERS:
            raise self._error(f"it has more than {MOST_PARAMETERS} parameters.")
        self.is_exponent = np.array([not units for units in self.units])

    def __str__(self) -> str:
        return text_of(self.root)

    def values(self, held: Reals) -> Reals:
        return np.where(self.is_exponent, held, np.exp(held))

    def impedance(self, held: Reals, frequency_hz: Reals) -> tuple[Complexes, Complexes]:
        """By set and frequency; and its derivative by set, parameter and frequency."""
        slopes = np.empty((*held.shape, len(frequency_hz)), complex)
        return impedance_of(self.root, held, np.asarray(2j * math.pi * frequency_hz), slopes), slopes

    def _error(self, message: str) -> InputError:
        return InputError(
            f"The circuit {quoted(self._text)} cannot be read: {message} Write one like R0-p(R1,CPE1)-W1."
        )

    def _takes(self, token: str) -> bool:
        return bool(self._tokens) and self._tokens[-1].lower() == token and bool(self._tokens.pop())

    def _series(self) -> Group:
        parts = [self._part()]
        while self._takes("-"):
            parts.append(self._part())
        return Group(False, tuple(parts))

    def _part(self) -> Part:
        if self._takes("p("):
            parts = [self._series()]
            while self._takes(","):
                parts.append(self._series())
            if not self._takes(")") or len(parts) < 2:
                raise self._error("p( holds two or more parts with commas between, and ends with ).")
            return Group(True, tuple(each.parts[0] if len(each.parts) == 1 else each for each in parts))
        name = self._tokens.pop() if self._tokens else ""
        match = re.fullmatch(r"([A-Za-z]+)(_?[0-9]*)", name)
        if not match or match[1].lower() not in _KINDS:
            raise self._error(
                f"{quoted(name)} is no element. {suggestion(match[1] if match else name, UNITS)}"
            )
        kind = _KINDS[match[1].lower()]
        element = Element(kind, kind + match[2], len(self.names))
        if element.name in self._seen:
            raise self._error(f"{element.name} stands twice; number each element.")
        self._seen.add(element.name)
        self.names += [element.name] if len(UNITS[kind]) == 1 else [f"{element.name}_0", f"{element.name}_1"]
        self.units += UNITS[kind]
        return element


def impedance_of(part: Part, held: Reals, s: Complexes, slopes: Complexes) -> Complexes:
    """Fills the part's rows of `slopes` too."""
    if isinstance(part, Element):
        return _element(part, held, s, slopes)
    each = [impedance_of(inner, held, s, slopes) for inner in part.parts]
    if not part.is_parallel:
        return sum(each[1:], each[0])
    admittances = [1 / z for z in each]
    total: Complexes = 1 / sum(admittances[1:], admittances[0])
    for inner, admittance in zip(part.parts, admittances, strict=True):
        slopes[:, places_of(inner)] *= ((total * admittance) ** 2)[:, None]
    return total


def places_of(part: Part) -> slice:
    elements = elements_of(part)
    return slice(elements[0].place, elements[-1].place + len(UNITS[elements[-1].kind]))


def _element(element: Element, held: Reals, s: Complexes, slopes: Complexes) -> Complexes:
    kind, place = element.kind, element.place
    size = np.exp(held[:, place, None])
    z: Any
    if kind == "CPE":
        z = np.exp(-held[:, place + 1, None] * np.log(s)) / size
        slopes[:, place + 1] = -z * np.log(s)
    elif kind in ("Wo", "Ws"):
        root = np.sqrt(s) * np.exp(held[:, place + 1, None] / 2)
        shape = np.tanh(root) ** (1 if kind == "Ws" else -1)
        z = size * shape / root
        slopes[:, place + 1] = (size * (1 - shape**2) - z) / 2
    elif kind == "C":
        z = 1 / (size * s)
    else:
        z = size * (np.sqrt(2 / s) if kind == "W" else s if kind == "L" else np.ones_like(s))
    slopes[:, place] = -z if kind in ("C", "CPE") else z
    return np.asarray(z)
