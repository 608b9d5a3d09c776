"""A study: a function from checked parameters to a result, and what is said about it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from app.studies.parameters import FieldError, Parameter, declared
from app.studies.results import Result
from instruments.errors import CellbenchError, InputError, quoted, suggestion


class CancelledError(CellbenchError):
    """The operator no longer wants the result."""


@dataclass(frozen=True)
class Watch:
    """How a long study is followed. `progress` is told how many parts are done, and of how many."""

    progress: Callable[[int, int], object] = lambda _done, _total: None
    is_cancelled: Callable[[], bool] = lambda: False


@dataclass(frozen=True)
class Study:
    title: str
    source: str
    # The dataclass of its parameters, which `compute` is given.
    kind: type
    compute: Callable[[Any, Watch], Result]
    # Other cases worth a look: by name, what they change.
    presets: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    # Such a study is run when asked, and not at each change of a parameter.
    is_long: bool = False

    @property
    def parameters(self) -> dict[str, Parameter]:
        return declared(self.kind)

    def key_of(self, typed: str) -> str:
        """Its name with the unit will do as well, and so will dashes."""
        keys = {each.name: key for key, each in self.parameters.items()} | {
            key: key for key in self.parameters
        }
        if key := keys.get(typed.strip().lower().replace("-", "_")):
            return key
        raise InputError(f"{quoted(typed)} is not a parameter. {suggestion(typed, self.parameters)}")

    def preset(self, name: str) -> Mapping[str, str]:
        if name.lower() not in self.presets:
            raise InputError(
                f"{quoted(name)} is not a preset of this study. {suggestion(name, self.presets)}"
            )
        return self.presets[name.lower()]

    def problems(self, texts: Mapping[str, str]) -> dict[str, str]:
        """What is wrong with each parameter by itself."""
        problems = {}
        for key, text in texts.items():
            try:
                self.parameters[key].read(text)
            except FieldError as error:
                problems[key] = error.problem
        return problems

    def values(self, texts: Mapping[str, str]) -> dict[str, object]:
        """Of every parameter, by key. Those without a text have their usual values."""
        return {key: each.read(texts.get(key, each.usual)) for key, each in self.parameters.items()}

    def changed(self, texts: Mapping[str, str]) -> list[str]:
        usual = self.values({})
        return [key for key, value in self.values(texts).items() if not _is_same(value, usual[key])]

    def run(self, texts: Mapping[str, str], watch: Watch | None = None) -> Result:
        """Raises InputError: a FieldError where one parameter is to blame."""
        given = self.kind(**{self.parameters[key].name: value for key, value in self.values(texts).items()})
        try:
            with np.errstate(all="raise", under="ignore"):
                result = self.compute(given, watch or Watch())
            if result.is_finite:
                return result
        except (ArithmeticError, np.linalg.LinAlgError):
            if not self.changed(texts):
                raise
        raise InputError(
            "These values are too far apart to compute with. Bring them nearer to the usual ones: "
            f"{', '.join(self.changed(texts))}."
        )


def _is_same(value: Any, usual: Any) -> bool:
    """100 uH and 0.1 mH differ in their last bit."""
    first = value[0] if isinstance(value, tuple) else value
    if isinstance(first, float) and usual is not None and np.shape(value) == np.shape(usual):
        return bool(np.allclose(value, usual, rtol=1e-12, atol=0))
    return bool(value == usual)
