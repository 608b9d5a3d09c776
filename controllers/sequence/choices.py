"""The grammar of `with NAME (option value, ...)`."""

import re

from controllers.balancing.catalog import STRATEGIES
from controllers.sequence.steps import Choice
from instruments.errors import InputError, quoted, suggestion
from instruments.units import Quantity, parse_quantity

_WITH = re.compile(r"(?:^| )with(?: ([^ (]+) ?(?:\(([^()]*)\))?)?(?= |$)", re.IGNORECASE)
# A comma between two digits is a decimal one.
_BETWEEN_OPTIONS = re.compile(r";|,(?![0-9])")
_OPTION = re.compile(r"([^0-9=.,+-]*)=?(.*)")


def split_strategy(text: str) -> tuple[str, Choice | None]:
    """The text without its strategy, and the strategy."""
    match = _WITH.search(text)
    if not match:
        return text, None
    name = (match[1] or "").lower().replace("_", "-")
    if name not in STRATEGIES:
        raise InputError(f"there is no strategy {quoted(name)}. {suggestion(name, STRATEGIES)}")
    kinds = STRATEGIES[name].options
    options: dict[str, Quantity] = {}
    for part in filter(str.strip, _BETWEEN_OPTIONS.split(match[2] or "")):
        words = _OPTION.fullmatch(part)
        assert words is not None
        option = words[1].strip().lower()
        if option not in kinds:
            raise InputError(f"{name} has no option {quoted(option)}. {suggestion(option, kinds)}")
        if option in options:
            raise InputError(f"{option} is given twice. Keep one.")
        options[option] = parse_quantity(words[2], kinds[option])
        if options[option].value <= 0:
            raise InputError(f"the {option} must be above zero.")
    return (text[: match.start()] + text[match.end() :]).strip(), Choice(name, tuple(options.items()))
