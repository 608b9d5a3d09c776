"""Connects a bench's drivers to their instruments, real or emulated, and picks the clock to match."""

import errno
import math
import os
from dataclasses import dataclass

from app.config.bench import Bench
from app.config.stations import Station
from app.runs.clock import Clock, RealClock, VirtualClock
from app.runs.off import hardware_link
from instruments.links.link import Link, LinkSettings
from instruments.links.traffic import TracedLink, Traffic
from instruments.virtual.bench import VirtualBench
from instruments.virtual.port import DirectLink
from instruments.virtual.settings import FaultKind, VirtualSettings


@dataclass(frozen=True)
class Wiring:
    clock: Clock
    virtual: VirtualBench | None
    traffic: Traffic | None = None

    def connect(self, station: Station, settings: LinkSettings) -> Link:
        if self.virtual and station.is_virtual:
            link: Link = DirectLink(self.virtual.ports[station.setup.name], settings)
        else:
            link = hardware_link(station, settings)
        return TracedLink(link, station.setup.name, self.traffic) if self.traffic else link

    def disk_fault(self) -> OSError | None:
        """What the virtual bench has made go wrong with the log's disk."""
        for kind, number in ((FaultKind.DISK_FULL, errno.ENOSPC), (FaultKind.FOLDER_GONE, errno.ENOENT)):
            if self.virtual and kind in self.virtual.computer_faults:
                return OSError(number, os.strerror(number))
        return None


def wire_up(bench: Bench, speed: float = math.inf, settings: VirtualSettings | None = None) -> Wiring:
    virtual = (
        bench.simulate(settings) if any(station.is_virtual for station in bench.stations.values()) else None
    )
    return Wiring(VirtualClock(virtual, speed) if virtual and bench.is_virtual else RealClock(), virtual)
