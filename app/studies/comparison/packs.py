"""The packs that are compared on: the given cells in several orders, or those of a log."""

import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from app.config.texts import Texts
from app.studies.cells import named_cell
from app.studies.comparison.parameters import Parameters
from app.studies.parameters import FieldError
from app.studies.results import Array
from instruments.balancing import MOST_MODULES
from instruments.errors import InputError
from instruments.pack import Pack

if TYPE_CHECKING:
    from app.logs.hdf5_reader import LogFile

# A slow scanner's readings are missing from most rows, so the last whole one may lie this far back.
_LAST_ROWS = 5000
# Under this rate, a cell's voltage is taken for its rest voltage.
_RESTING_C = 0.02
_LEAST_SOC = 0.05


@dataclass(frozen=True)
class Spread:
    """A pack, with each position's capacity in it, and their states of charge."""

    name: str
    pack: Pack
    socs: tuple[float, ...]


def _arranged(values: Sequence[float], name: str) -> tuple[float, ...]:
    rising = sorted(values)
    lower, upper = rising[: len(rising) // 2], rising[len(rising) // 2 :][::-1]
    return tuple(
        {"descending": rising[::-1], "convex": lower + upper, "concave": upper + lower}.get(name, values)
    )


def _with_capacities(given: Parameters, pack: Pack) -> Pack:
    capacities_ah = given.capacities_ah or pack.capacities_ah or (pack.position_ah,) * pack.positions
    if len(capacities_ah) != pack.positions:
        raise FieldError("capacities", f"The pack has {pack.positions} cells. Give as many values, or none.")
    if not all(0.1 <= each / pack.position_ah <= 2 for each in given.capacities_ah or ()):
        raise FieldError(
            "capacities",
            f"The cell has {pack.position_ah:g} Ah, and its limits go with that. Give 10 to 200 % of it, "
            "or another cell.",
        )
    return replace(pack, capacities_ah=capacities_ah)


def given_spreads(given: Parameters) -> list[Spread]:
    count, modules, is_parallel = len(given.socs), given.modules, given.wiring == "parallel"
    if is_parallel and (modules == 1 or count % modules):
        raise FieldError("modules", f"Give a number over 1 that divides {count} cells into equal modules.")
    if max(given.socs) == min(given.socs):
        raise FieldError("socs", "These cells are level already. Make one differ.")
    series, modules = count // modules if is_parallel else count, 1 if count % modules else modules
    pack = _with_capacities(given, Pack(named_cell(given.cell), series, 1, modules, is_parallel))
    spreads = []
    for name in given.spreads:
        socs, capacities_ah = _arranged(given.socs, name), _arranged(pack.capacities_ah, name)
        if name == "random":
            dice = random.Random(given.seed)
            # With both extremes in it, it starts as far apart as the others.
            drawn = [min(socs), max(socs), *(dice.uniform(min(socs), max(socs)) for _ in socs[2:])]
            socs = tuple(sorted(drawn, key=lambda _: dice.random()))
            capacities_ah = tuple(
                each * (1 - given.random_capacity_spread * dice.random()) for each in capacities_ah
            )
        spreads.append(Spread(name, replace(pack, capacities_ah=capacities_ah), socs))
    return spreads


def _last_whole(log: "LogFile", column: str) -> tuple[int, Array] | None:
    """The last row in which no cell is missing, counted from the end, and its values."""
    if not log.has(f"samples/{column}"):
        return None
    rows = np.asarray(log.dataset(f"samples/{column}")[-_LAST_ROWS:], dtype=float)
    whole = np.flatnonzero(np.isfinite(rows).all(axis=1)) if rows.ndim == 2 else np.zeros(0, int)
    return (int(whole[-1]) - len(rows), rows[whole[-1]]) if len(whole) else None


def _logged_pack(log: "LogFile", given: Parameters, count: int) -> Pack:
    """An imported log has no bench, so its cells are taken to be the study's, in series."""
    from app.config.bench import load_bench

    texts = log.contents().header.texts if log.has("config/bench") else {}
    if "cell" not in texts:
        return Pack(named_cell(given.cell), count)
    return load_bench("", Texts(texts)).pack


def _logged_socs(log: "LogFile", pack: Pack, row: int, cells_v: Array) -> Array:
    """At rest the voltages say most, unless the curve is flat. Otherwise the run's own estimate does."""
    column = "cell_current" if log.has("samples/cell_current") else "current"
    currents_a = np.nan_to_num(log.dataset(f"samples/{column}")[row])
    is_bled = (
        column == "current" and log.has("samples/balancing") and log.dataset("samples/balancing")[row].any()
    )
    is_resting = np.abs(currents_a).max() < _RESTING_C * pack.position_ah and not is_bled
    if (pack.cell.chemistry.has_flat_curve or not is_resting) and (estimate := _last_whole(log, "cell_soc")):
        return np.clip(estimate[1], 0.0, 1.0)
    resting_v = cells_v - currents_a * pack.position_ohm
    return np.array([pack.cell.soc_at_rest(each) for each in resting_v.tolist()])


def logged_spread(given: Parameters, path: Path) -> Spread:
    from app.logs.hdf5_reader import open_log

    try:
        with open_log(path) as log:
            last = _last_whole(log, "cell_voltage")
            if last is None or not 2 <= len(last[1]) <= MOST_MODULES:
                raise InputError(
                    f"{path} does not end with the voltages of 2 to {MOST_MODULES} cells. Choose another."
                )
            pack = _logged_pack(log, given, len(last[1]))
            if pack.positions != len(last[1]):
                raise InputError(f"{path} has {len(last[1])} cell voltages, but its {pack.stated_count}.")
            socs = _logged_socs(log, pack, *last)
    except FieldError:
        raise
    except InputError as error:
        raise FieldError("log", str(error)) from None
    pack = _with_capacities(given, pack)
    if given.log_charged_to is not None:
        capacities_ah = np.array(pack.capacities_ah)
        socs = socs + ((given.log_charged_to - socs) * capacities_ah).min() / capacities_ah
    if socs.min() < _LEAST_SOC:
        raise FieldError(
            "log_charged_to", f"Cell {socs.argmin() + 1} would be empty from the start. Raise it."
        )
    return Spread("log", pack, tuple(socs.tolist()))
