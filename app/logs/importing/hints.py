"""What the operator says of a file that does not say it itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Hints:
    encoding: str | None = None
