"""The checks before a start. Each raises InputError, with nothing switched on."""

from dataclasses import dataclass, replace
from pathlib import Path

from app.config.bench import Bench, load_bench
from app.config.chosen_pack import PackChoice
from app.config.texts import Shelf, Texts
from app.logs.records import Layout
from app.logs.rows import columns_for
from app.logs.store import free_bytes
from app.runs.dry.dry_run import DryRun, dry_run
from app.sequences.loading import load_plan, located, read_sequence
from controllers.reading import Reading
from controllers.sequence.execution.recording import Recorder
from controllers.sequence.execution.starting import start_problem
from controllers.sequence.execution.state import State
from controllers.sequence.language.cautions import find_remarks, find_warnings
from controllers.sequence.language.checks import find_problems
from controllers.sequence.language.plan import Plan
from controllers.sequence.language.steps import Record, walk
from instruments.errors import InputError
from instruments.roles import Abilities
from instruments.virtual.settings import VirtualSettings

UNMONITORED = (
    "Nothing watches the single cells of this series lithium pack, so one of them can be overcharged or "
    "drained while the pack's voltage looks right."
)
_SPARE_BYTES = 20e6
# A run is refused without room for this much of it, and only warned of without room for all of it.
_WEEKEND_S = 4 * 86400.0
# A simulation at full speed should not be played twice.
_QUICK_BUDGET, _HURRIED_BUDGET = 25_000, 1_000


@dataclass(frozen=True)
class Test:
    """A sequence and a bench that fit each other, as far as their files can tell."""

    bench: Bench
    plan: Plan
    texts: Texts

    @property
    def warnings(self) -> list[str]:
        unwatched = [UNMONITORED] * self.bench.has_unwatched_cells
        return [*find_warnings(self.plan), *find_remarks(self.plan), *unwatched]

    @property
    def name(self) -> str:
        return Path(self.texts.kept["sequence"][0]).name.removesuffix(Shelf.SEQUENCE.suffix)

    @property
    def bench_texts(self) -> dict[str, tuple[str, str]]:
        kept = self.texts.kept.items()
        return {
            key: text
            for key, text in kept
            if key != "sequence" and not key.startswith(("profiles/", "included/"))
        }


def load_test(sequence: str, bench: str, texts: Texts | None = None, pack: PackChoice | None = None) -> Test:
    texts = texts or Texts()
    loaded = load_bench(bench, texts, pack)
    return Test(loaded, load_plan(sequence, loaded, texts), texts)


def check_may_run(test: Test, speed: float | None, accept_unmonitored: bool) -> None:
    bench = test.bench
    virtual = [name for name, device in bench.devices.items() if device.is_virtual]
    if speed is not None and not bench.is_virtual:
        raise InputError(
            f"--speed works only on a wholly virtual bench, and {bench.text.path} has real instruments. "
            "Leave it out."
        )
    if virtual and not bench.is_virtual:
        raise bench.text.error(
            f"{virtual[0]} is virtual but others are real, "
            "and a real pack must not be run on simulated readings. Give it an address, or remove it."
        )
    if test.bench.has_unwatched_cells and not accept_unmonitored:
        raise bench.text.error(
            f"{UNMONITORED} Add a cell monitor, or acknowledge the risk with --accept-unmonitored-cells."
        )


def plan_for(test: Test, abilities: Abilities) -> Plan:
    """For the models that answered."""
    plan = replace(test.plan, abilities=abilities)
    if problems := find_problems(plan):
        raise located(read_sequence("", test.texts), problems)
    return plan


def check_instruments(test: Test, abilities: Abilities, at_rest: Reading, state: State | None = None) -> Plan:
    """Against the models that answered and the pack that they measure. Returns the plan for those models."""
    if test.bench.states_temperature_limit and not abilities.temperatures:
        raise test.bench.text.error(
            "[limits] has a temperature limit, but the board reports no sensor. Fit one, or remove the limit."
        )
    plan = plan_for(test, abilities)
    if problem := start_problem(plan, state, at_rest):
        raise test.bench.text.error(problem)
    for ratings in filter(None, (abilities.supply, abilities.load)):
        if at_rest.voltage_v > ratings.voltage_v and not plan.converts:
            raise test.bench.text.error(
                f"The pack reads {at_rest.voltage_v:.2f} V, "
                f"more than the {ratings.voltage_v:g} V that the {ratings.model} is rated for. "
                "Disconnect it."
            )
    return plan


def look_ahead(bench: Bench, plan: Plan, socs: list[float], *, is_hurried: bool) -> DryRun:
    """A quick dry run from the pack's present state, for the time left and the disk space needed."""
    start = tuple(min(1.0, max(0.0, soc)) for soc in socs)
    return dry_run(
        plan,
        bench.virtual if bench.is_virtual else VirtualSettings(soc=start),
        budget=_HURRIED_BUDGET if is_hurried else _QUICK_BUDGET,
    )


def check_disk(bench: Bench, plan: Plan, duration_s: float, log: Path) -> list[str]:
    """Returns warnings."""
    records = [None, *(node for _, node in walk(plan.nodes) if isinstance(node, Record))]
    steps = {step.period: step for step in plan.steps}.values()
    period_s = min(Recorder(plan, record, step).period_s for record in set(records) for step in steps)
    # The journal and the log built from it are on the disk together for a moment.
    bytes_a_second = 2 * (8 * Layout(columns_for(bench, plan)).width + 16) / period_s
    free = free_bytes(log)
    needed = _SPARE_BYTES + bytes_a_second * min(duration_s, _WEEKEND_S)
    if free < needed:
        raise InputError(
            f"The disk of {log.parent} has {free / 1e6:.0f} MB free, "
            f"and this run needs {needed / 1e6:.0f} MB. Make room, or log elsewhere."
        )
    if free < _SPARE_BYTES + bytes_a_second * duration_s:
        return [f"The disk may be full after {free / bytes_a_second / 86400:.0f} days, before the run ends."]
    return []
