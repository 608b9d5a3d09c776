"""How long an import takes, and how that grows."""

import json
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tools.harness import started

_HEADING = (
    "Data_Point,Test_Time(s),Step_Time(s),Step_Index,Cycle_Index,Current(A),Voltage(V),"
    "Charge_Capacity(Ah),Discharge_Capacity(Ah),Temperature(C)"
)
_FORMATS = "%d,%.3f,%.3f,%d,%d,%.5f,%.5f,%.7f,%.7f,%.2f"
_STEP_S = 2500


def _write_cycles(path: Path, count: int) -> float:
    """A row a second of charge, rest, discharge and rest at 1 A. Returns the Ah discharged."""
    dice, row = np.random.default_rng(0), np.arange(count)
    step, within_s = row // _STEP_S % 4, row % _STEP_S + 1.0
    way = np.array([1, 0, -1, 0])[step]
    charged_ah = np.where(step == 0, within_s, _STEP_S) / 3600
    discharged_ah = np.select([step < 2, step == 2], [0, within_s], _STEP_S) / 3600
    columns = (
        *(row + 1, row + 1.0, within_s, step + 1, row // (4 * _STEP_S) + 1),
        way * dice.normal(1, 1e-4, count),
        3.3 + charged_ah - discharged_ah + 0.05 * way + dice.normal(0, 1e-4, count),
        *(charged_ah, discharged_ah, dice.normal(25, 0.1, count)),
    )
    np.savetxt(path, np.column_stack(columns), _FORMATS, header=_HEADING, comments="")
    return float((way < 0).sum() / 3600)


def import_time(folder: Path) -> str:
    """The whole command, from its start to a log that is written and verified."""
    results = []
    for count in (250_000, 500_000, 1_000_000, 2_000_000):
        source = folder / f"{count}.csv"
        expected_ah = _write_cycles(source, count)
        began_s, before = time.perf_counter(), os.times()
        with started("import", source, "--out", source.with_suffix(".h5"), "--json") as command:
            summary = json.loads(command.communicate()[0])
        seconds, after = time.perf_counter() - began_s, os.times()
        assert summary["rows"] == count and abs(summary["discharge_ah"] / expected_ah - 1) < 1e-4
        # Windows does not count a child's time.
        cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
        cpu = f", {cpu_s:.2f} s of CPU" if cpu_s else ""
        results.append(f"{count:,} rows ({source.stat().st_size / 1e6:.0f} MB) in {seconds:.2f} s{cpu}")
    return f"CSV of 10 columns: {'; '.join(results)}"


BENCHMARKS: dict[str, Callable[[Path], str]] = {"import": import_time}
