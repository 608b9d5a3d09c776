"""Changing a run while it goes on."""

import contextlib
import copy
import json
import math
import threading
from dataclasses import asdict, replace

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from app.config.bench import load_bench
from app.logs.contents import read_contents
from app.logs.journal import journal_path, read_frames
from app.runs.live.run_process import execute
from app.runs.preparing.changing import look_up
from app.runs.preparing.starting_point import Job
from app.runs.watching import registry
from app.runs.watching.control import Mailbox, Request, ask, ask_change
from controllers.sequence.amending import Amendment, place_of
from controllers.sequence.execution.cursor import Cursor
from controllers.sequence.execution.state import State, StepRun
from controllers.sequence.language.plan import Plan
from controllers.sequence.language.steps import SequenceError
from controllers.sequence.language.structure import parse
from instruments.errors import InputError
from tests.controllers.sequence.sentences import sequences
from tools.harness import Log, wait_for, write_bench, write_sequence

TEXT = """Rest for 2 s
Repeat 5 times:
    Discharge at 1 A for 10 s
    Pause "Look"
    Rest for 3 s
Charge at 1 A for 4 s
"""


class Waiting:
    """A run of TEXT that waits in its Pause."""

    def __init__(self, folder):
        self.log, self.mailbox = folder / "log.h5", Mailbox()
        job = Job(str(self.log), str(write_sequence(folder, TEXT)), str(write_bench(folder)), speed=math.inf)
        self.thread = threading.Thread(target=execute, args=(job, self.mailbox))
        self.thread.start()
        self.entry = wait_for(registry.list_runs)[0][0]
        wait_for(self._is_journalled)

    def _is_journalled(self):
        with contextlib.suppress(InputError):
            running = look_up(self.entry)
            return running.line == 4 and running.contents.last["step"] == 3

    def finish(self):
        continued = -1.0
        while self.thread.is_alive():
            glance = self.mailbox.glance()
            if glance.progress.action == "Pause" and glance.cycle != continued:
                continued = glance.cycle
                self.mailbox.post(Request.CONTINUE)
            self.thread.join(0.02)
        return Log(self.log)


@pytest.fixture
def run(tmp_path):
    waiting = Waiting(tmp_path)
    yield waiting
    waiting.mailbox.stop("the test")
    waiting.thread.join()


def test_a_count_is_changed_only_once_it_is_confirmed(run, cli):
    shown = cli("control", run.log, "repeat", "2")
    assert shown.status == 2 and "-   2  Repeat 5 times:\n+   2  Repeat 2 times:" in shown.err
    assert "about 20 s to run" in shown.err and look_up(run.entry).sequence.content == TEXT
    assert cli("control", run.log, "repeat", "2", "--yes", "--json").json["changed"]
    assert ask(run.entry, Request.STATUS).progress.left_s == pytest.approx(20, abs=0.1)
    log = run.finish()
    assert list(log["steps/line"]) == [1, 3, 4, 5, 3, 4, 5, 6] and log["config/sequence"] == TEXT
    assert log["config/continued/0001/sequence"] == TEXT.replace("5 times", "2 times")
    assert "Changed the sequence: - 2 Repeat 5 times:; + 2 Repeat 2 times:" in log.events("operator")


def test_going_to_a_line(run, cli):
    assert cli("control", run.log, "goto", "6", "--yes").status == 0
    log = run.finish()
    assert (list(log["steps/line"]), list(log["steps/cycle"])) == ([1, 3, 4, 6], [0, 1, 1, 0])


def test_going_to_a_line_of_a_for_keeps_its_value():
    text = "Rest for 1 s\nFor level in 1, 2, 3 A:\n  Charge at {level} for 1 s\n  Rest for 2 s\n"
    bench, nodes = load_bench("virtual"), parse(text + "  Discharge at {level} for 1 s\nRest for 3 s")
    plan = Plan(nodes, bench.pack, bench.limits, bench.abilities)
    rests = [index for index, each in enumerate(plan.program) if str(each).startswith("Rest")]
    for line in (3, 5):
        assert [plan.program[place_of(plan, line, each)].level.value for each in rests][:4] == [1, 1, 2, 3]
    assert plan.program[place_of(plan, 3, rests[-1])].level.value == 1


def test_the_rest_is_replaced_after_this_pass(run, cli, tmp_path):
    (tmp_path / "rest.seq").write_text("Expect duration of last > 6 s\nlast: Discharge at 2 A for 7 s")
    assert cli("control", run.log, "replace", tmp_path / "rest.seq", "--yes").status == 0
    log = run.finish()
    assert list(log["steps/text"][3:]) == ["Rest for 3 s", "last: Discharge at 2 A for 7 s"]
    assert log.attrs["verdict"] == "PASS"


def test_a_refused_change_leaves_the_run_untouched(run, cli, tmp_path):
    for old, new, status, cause in (
        ("Charge at 1 A", "Charge at 9 A", 2, "charge_current_max"),
        ("Rest for 2 s", "Rest for 9 s", 2, "will not come back"),
        ("Look", "Wait", 2, "Line 4 is running"),
        ("    Pause", "Repeat 2 times:\n    Pause", 2, "Line 4 is running"),
        ("for 4 s", "for 4 h", 3, "WOULD TRIP"),
    ):
        (tmp_path / "new.seq").write_text(TEXT.replace(old, new))
        ran = cli("control", run.log, "edit", tmp_path / "new.seq", "--yes")
        assert ran.status == status and cause in ran.err + ran.out, ran.err
    assert "no step" in cli("control", run.log, "goto", "99", "--yes").err
    # The run itself checks too, whatever the sender has.
    order = look_up(run.entry).propose(TEXT.replace("5 times", "1 times")).order
    wrong = replace(order, texts={"sequence": ("", TEXT.replace("at 1 A for 4", "at 9 A for 4"))})
    assert "charge_current_max" in ask_change(run.entry, json.dumps(asdict(wrong)))
    assert "meanwhile" in ask_change(run.entry, json.dumps(asdict(replace(order, fingerprint=""))))
    log = run.finish()
    assert len(log["steps/line"]) == 17 and set(log.events("operator")) == {"Continued"}


def test_a_changed_run_goes_on_from_the_right_step_wherever_its_journal_is_cut(run, cli):
    text = "# A note\nExpect resistance < 1 Ohm\n" + TEXT.replace("    Dis", "    Rest for 1 s\n    Dis")
    look_up(run.entry).propose(text.replace("5 times", "2 times")).carry_out()
    wait_for(lambda: look_up(run.entry).line == 7)
    with journal_path(run.log).open("rb") as file:
        ends = [end for *_, end in read_frames(file)]
    whole, cut, seen = journal_path(run.log).read_bytes(), run.log.with_name("cut"), set()
    for end in ends:
        cut.write_bytes(whole[:end])
        with cut.open("rb") as file:
            contents = read_contents(file)
        if (state := contents.state_at_end()) and state.step.number == 3:
            assert "Pause" in contents.in_force.texts["sequence"][1].split("\n")[state.step.line - 1]
            seen.add(state.step.line)
    assert seen == {4, 7}
    run.mailbox.stop("the test")
    run.thread.join()
    run.mailbox = Mailbox()
    run.thread = threading.Thread(target=execute, args=(Job(str(run.log), resume=True), run.mailbox))
    run.thread.start()
    wait_for(lambda: run.mailbox.glance())
    assert list(run.finish()["steps/line"]) == [1, 3, 7, 8, 5, 6, 7, 8, 9]


@settings(max_examples=40)
@given(sequences(), sequences(), st.integers(1, 8), st.data())
def test_a_run_is_carried_over_to_the_same_step_or_left_as_it_was(text, more, steps, data):
    lines, cut = text.split("\n"), data.draw(st.integers(0, text.count("\n") + 1))
    bench = load_bench("virtual")
    try:
        changed = parse("\n".join([*lines[:cut], more, *lines[cut + data.draw(st.integers(0, 2)) :]]))
        old, new = (Plan(each, bench.pack, bench.limits, bench.abilities) for each in (parse(text), changed))
    except SequenceError:
        assume(False)
    state = State()
    for _ in range(steps):
        state.position.answer = data.draw(st.booleans())
        if step := Cursor(old, position := copy.deepcopy(state.position)).advance(0.0, None):
            state.position, state.step = (
                position,
                StepRun(1, position.index, step.line, 1, "", str(step), 0.0),
            )
    before = copy.deepcopy(state)
    try:
        Amendment(old, new).carry_over(state)
    except InputError:
        assert state == before
        return
    assert str(new.program[state.step.index]) == before.step.text
    cursor = Cursor(new, state.position)
    assert [loop.passes_done for loop, _ in cursor.repeats()] == [
        each.passes_done for each in before.position.loops
    ]
    for _ in range(30):
        cursor.advance(0.0, None)
