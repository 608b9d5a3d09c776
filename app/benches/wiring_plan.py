"""What goes where on a bench, in the words of its wiring diagram."""

from dataclasses import dataclass

from app.config.bench import Bench


@dataclass(frozen=True)
class Box:
    name: str
    lines: tuple[str, ...]
    carries_current: bool
    reads_cells: bool


@dataclass(frozen=True)
class WiringPlan:
    pack: str
    series: int
    # Across the pack's terminals; and on its cells' taps or surfaces.
    across: tuple[Box, ...]
    on_taps: tuple[Box, ...]


def wiring_plan(bench: Bench) -> WiringPlan:
    roles, pack = bench.roles, bench.pack
    across: list[Box] = []
    on_taps: list[Box] = []
    relays = bench.devices[roles.relay].setup.relays if roles.relay else {}
    for name, device in bench.devices.items():
        setup, abilities = device.setup, device.abilities
        carries_current = name in bench.drivers_of_current
        facts = {
            f"channel {setup.channel}": "channel" in device.driver.keys
            and (setup.channel > 1 or name == roles.supply),
            "with sense leads": setup.remote_sense,
            "measures pack voltage": name == roles.voltage,
            "measures current": name == roles.current or (carries_current and roles.current is None),
            "measures cell voltages": name in roles.cells,
            "measures temperatures": name in roles.temperatures,
            "holds the pack": name == roles.chamber,
            "measures resistance": name == roles.resistance,
            f"through its {setup.drives}": name == roles.generator,
            "10X probe, and a shunt": name == roles.scope,
            **{
                f"behind relay {channel}": carries_current
                and what in ("pack", "supply" if name == roles.supply else "load")
                for what, channel in relays.items()
            },
            **{f"relay {channel} for the {what}": True for what, channel in setup.relays.items()},
            f"{len(setup.interlock_channels)} interlock inputs": setup.interlock_channels,
            "between modules and leads": name == roles.balancer and pack.strings > 1,
        }
        box = Box(
            name,
            (setup.driver, setup.address, *(fact for fact, holds in facts.items() if holds)),
            carries_current or name == roles.generator,
            abilities.cells > 0,
        )
        is_beside = abilities.cells or abilities.temperatures or device.driver.role in ("relay", "chamber")
        (on_taps if is_beside else across).append(box)
    # A meter's own leads go nearest the pack.
    across.sort(key=lambda box: not box.carries_current)
    return WiringPlan(
        str(pack),
        pack.series,
        tuple(across),
        tuple(on_taps),
    )
