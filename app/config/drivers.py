"""Finds a driver by its name: one written in Python, or a profile, bundled or the operator's own."""

from app.config.tables import read_table
from app.config.texts import Shelf, Texts
from instruments.drivers.catalog import BUILT_IN, Driver, from_profile
from instruments.drivers.profile import Profile


def driver_names() -> list[str]:
    return sorted({*BUILT_IN, *Shelf.PROFILE.named()})


def find_driver(name: str, texts: Texts) -> Driver | None:
    key = f"drivers/{name}"
    if key not in texts.kept and name not in Shelf.PROFILE.named():
        return BUILT_IN.get(name)
    return from_profile(read_table(texts.read(key, lambda: Shelf.PROFILE.named()[name]), Profile))
