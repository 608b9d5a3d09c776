"""Changes the text of a bench file, keeping its comments and layout."""

from collections.abc import Mapping
from typing import Any

import tomlkit

from app.config.texts import Text


def key_in(table: Any, name: str) -> str:
    """The key as the file spells it."""
    return next((key for key in table if key.lower() == name), name)


def with_addresses(text: Text, addresses: Mapping[str, str], cell: str | None = None) -> str:
    document: Any = tomlkit.parse(text.content)
    instruments = document[key_in(document, "instruments")]
    for name, address in addresses.items():
        instrument = instruments[key_in(instruments, name)]
        instrument[key_in(instrument, "address")] = address
    if cell is not None:
        pack = document[key_in(document, "pack")]
        pack[key_in(pack, "cell")] = cell
    return tomlkit.dumps(document)
