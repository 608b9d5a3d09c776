"""Which drivers there are. Those written in Python are listed here; profiles are files."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from instruments.drivers.keysight_scanner import KeysightScanner
from instruments.drivers.profile import Profile
from instruments.drivers.profiled import ProfiledLoad, ProfiledSupply
from instruments.drivers.setup import Setup
from instruments.links.link import Link, LinkSettings
from instruments.roles import Instrument

OUTPUT_KEYS = frozenset({"channel", "model", "remote_sense"})
SCANNER_KEYS = frozenset({"voltage_channel", "cell_channels", "temperature_channels", "thermocouple"})


@dataclass(frozen=True)
class Driver:
    title: str
    # Makes the driver without touching the link.
    build: Callable[[Setup, Link], Instrument]
    link: LinkSettings
    # The keys of a bench file that it takes, besides those of the link.
    keys: frozenset[str]
    # A virtual instrument is the first of these unless the bench file names another.
    models: tuple[str, ...] = ()

    def link_settings(self, setup: Setup) -> LinkSettings:
        return replace(
            self.link, baud=setup.baud or self.link.baud, timeout_s=setup.timeout_s or self.link.timeout_s
        )


BUILT_IN = {
    "keysight-34970a": Driver(
        "Keysight 34970A, DAQ970A", KeysightScanner, LinkSettings(4.0, xon_xoff=True), SCANNER_KEYS
    ),
}


def from_profile(profile: Profile) -> Driver:
    kind = ProfiledSupply if profile.role == "supply" else ProfiledLoad
    models = tuple(model.name for model in profile.models)
    return Driver(
        profile.name, partial(kind, profile), LinkSettings(baud=profile.wire.baud), OUTPUT_KEYS, models
    )
