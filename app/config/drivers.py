"""Finds a driver by its name: one written in Python, or a profile, bundled or the operator's own."""

import contextlib

from app.config.tables import read_table
from app.config.texts import Shelf, Texts
from instruments.drivers.catalog import BUILT_IN, Driver, from_profile
from instruments.drivers.profile import Profile
from instruments.errors import InputError


def driver_names() -> list[str]:
    return sorted({*BUILT_IN, *Shelf.PROFILE.named()})


def find_driver(name: str, texts: Texts) -> Driver | None:
    key = f"drivers/{name}"
    if key not in texts.kept and name not in Shelf.PROFILE.named():
        return BUILT_IN.get(name)
    return from_profile(read_table(texts.read(key, lambda: Shelf.PROFILE.named()[name]), Profile))


def all_drivers() -> dict[str, Driver]:
    """A profile with a mistake is left out here, and reported when a bench names it."""
    drivers = {}
    for name in driver_names():
        with contextlib.suppress(InputError):
            drivers[name] = find_driver(name, Texts())
    return {name: driver for name, driver in drivers.items() if driver}
