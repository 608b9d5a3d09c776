"""`lot`; and `grade`, which makes one run after another in this process, each for the ID that was scanned."""

import contextlib
import os
import queue
import sys
import threading
from argparse import Namespace
from dataclasses import replace
from functools import partial

from app.charts.table import TextTable
from app.cli import output
from app.cli.options.under_test import chosen_pack
from app.cli.output import Exit
from app.cli.running import Terminal, exit_of, go_ahead
from app.config.dut import read_fields
from app.exchange.exporting.target import check_new_file
from app.files import new_log_path
from app.folders import log_folder
from app.lab.lots import NO_CRITERIA, Lot, has_criteria, logs_of, lot_names, lot_of
from app.review.catalog import UNREADABLE, list_logs, logs_in
from app.runs.base.priority import favour_this_process
from app.runs.base.processes import stop_signals
from app.runs.live.run_process import execute
from app.runs.preparing.preflight import check_may_run, load_test
from app.runs.preparing.starting_point import Job
from app.runs.watching import wording
from app.runs.watching.control import Mailbox
from controllers.sequence.execution.state import Status
from controllers.sequence.language.grading import PASS, verdict
from instruments.errors import InputError, quoted, suggestion

_LONGEST_ID = 200
_BAR = 60


class _Scans:
    """The lines of standard input. With `drops`, an ID that comes during a test is for no cell yet."""

    def __init__(self, *, drops: bool) -> None:
        self.terminal: Terminal | None = None
        self._drops = drops
        self._is_awaited = threading.Event()
        self._is_awaited.set()
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def ask(self, question: str) -> str | None:
        """None at the end of the input."""
        if self._lines.empty():
            self._is_awaited.set()
        output.tell(question)
        while True:
            # Windows hears no Ctrl-C in an endless wait.
            with contextlib.suppress(queue.Empty):
                line = self._lines.get(timeout=0.2)
                if line is None:
                    self._lines.put(None)
                return line

    def _listen(self) -> None:
        line, before = bytearray(), b""
        with contextlib.suppress(OSError):
            while character := os.read(0, 1):
                if character not in b"\r\n":
                    line += character * (len(line) <= 8 * _LONGEST_ID)
                elif before + character != b"\r\n":
                    self._take(line)
                before = character
        if line:
            self._take(line)
        self._lines.put(None)

    def _take(self, line: bytearray) -> None:
        text, terminal = line.decode("utf-8-sig", "replace").strip(), self.terminal
        line.clear()
        if not text:
            if terminal:
                terminal.enter()
        elif self._is_awaited.is_set() or not self._drops:
            self._is_awaited.clear()
            self._lines.put(text)
        else:
            output.tell(f"{text} is ignored, because the bench is still busy. Scan it again afterwards.")


def grade_command(options: Namespace) -> Exit:
    name, folder, is_typed = options.lot.strip(), options.folder or log_folder(), os.isatty(0)
    if not name:
        raise InputError("--lot is empty. Give the lot a name.")
    test = load_test(options.sequence, options.bench, pack=chosen_pack(options))
    check_may_run(test, options.speed, options.accept_unmonitored_cells)
    if not has_criteria(test.texts.kept["sequence"][1]):
        output.tell(NO_CRITERIA)
    # The texts as they are now, so that every cell of the lot gets the same test.
    job = Job(
        "",
        speed=options.speed,
        operator=options.operator,
        accept_unmonitored=options.accept_unmonitored_cells,
        texts=test.texts.kept,
        lot=name,
        dut_fields=read_fields(options.field),
    )
    favour_this_process(job.speed)
    scans, status = _Scans(drops=is_typed or not test.bench.is_virtual), Exit.DONE
    ending = "Ctrl-Z and Enter" if sys.platform == "win32" else "Ctrl-D"
    output.tell(f"Lot {name}: {test.name} on {test.bench.pack}. {ending} ends the work.")
    # Somebody at the keyboard goes on after a cell that was refused or has tripped; a script does not.
    while status is Exit.DONE or (is_typed and status in (Exit.BAD_INPUT, Exit.TRIP)):
        if (dut := scans.ask("Connect the next cell, scan or type its ID, and press Enter.")) is None:
            break
        lot = lot_of(name, logs_of(folder))
        if doubt := lot.doubt(dut, test.name, test.bench.is_virtual):
            output.tell(doubt)
            if is_typed and (scans.ask("Type yes to test it, or no.") or "").lower() != "yes":
                output.tell(f"{dut} was not tested.")
                continue
        try:
            if len(dut) > _LONGEST_ID:
                raise InputError(f"An ID has at most {_LONGEST_ID} characters.")
            status = _test(replace(job, log=str(new_log_path(folder, dut, test.name)), dut=dut), scans)
        except InputError as error:
            status = Exit.BAD_INPUT
            _announce("NOT STARTED", dut[:_LONGEST_ID], str(error))
        lot = lot_of(name, logs_of(folder))
        output.tell(f"{lot.yield_text}. {lot.count_text}")
    _show_lot(lot_of(name, logs_of(folder)).with_resistances(), options.json)
    return status


def _test(job: Job, scans: _Scans) -> Exit:
    mailbox = Mailbox()
    with stop_signals(mailbox.stop), Terminal(mailbox, job.log, listens=False) as scans.terminal:
        outcome = execute(job, mailbox, scans.terminal.report, partial(go_ahead, job, mailbox))
    end = outcome.end
    result = verdict(end.judgements) if end.status is Status.COMPLETED else ""
    detail = wording.findings(end.judgements) if result else end.reason
    state = "OUTPUT MAY BE ON" if end.unconfirmed else result or end.status.upper()
    _announce(state, job.dut, "\n".join((detail, *outcome.troubles, *end.unconfirmed)))
    return Exit.FAULT if end.unconfirmed else exit_of(outcome)


def _announce(state: str, dut: str, detail: str) -> None:
    lines = [output.plain(each).center(_BAR) for each in ("", "  ".join(state), dut, "")]
    if sys.stderr is not None and sys.stderr.isatty() and "NO_COLOR" not in os.environ and os.name != "nt":
        lines = [f"\x1b[1;97;{42 if state == PASS else 41}m{line}\x1b[0m" for line in lines]
    else:
        lines = ["=" * _BAR, f"{state}  {output.plain(dut)}".center(_BAR).rstrip(), "=" * _BAR]
    output.write(sys.stderr, "\n".join(lines) + "\n")
    output.tell(detail)


def lot_command(options: Namespace) -> Exit:
    if options.out and options.name is None:
        raise InputError("--out saves the table of one lot. Name that lot.")
    if options.out:
        check_new_file(options.out, (".csv",))
    folder = options.folder or log_folder()
    logs = list_logs(logs_in(folder)) if options.folder else logs_of(folder)
    for each in logs:
        if each.status == UNREADABLE:
            output.tell(each.reason)
    names, nothing = lot_names(logs), f"No log in {folder} names a lot. 'grade' and 'run' take --lot NAME."
    if options.name is None:
        lots = [lot_of(name, logs) for name in names]
        table = TextTable(
            ("Lot", "Yield", "Cells"), [(lot.name, lot.yield_text, lot.count_text) for lot in lots]
        )
        briefs = [{**lot.as_json(), "cells": len(lot.cells)} for lot in lots]
        output.result(
            options.json,
            {"folder": str(folder), "lots": briefs},
            output.text_table(table) if lots else [nothing],
        )
        return Exit.DONE
    lot = lot_of(options.name, logs).with_resistances()
    if not lot.cells:
        unknown = (
            f"No log in {folder} is of the lot {quoted(options.name)}. {suggestion(options.name, names)}"
        )
        raise InputError(unknown if names else nothing)
    if options.out:
        lot.save_csv(options.out)
        output.tell(f"The table is saved as {options.out}")
    _show_lot(lot, options.json)
    return Exit.DONE


def _show_lot(lot: Lot, as_json: bool) -> None:
    lines = [*output.text_table(lot.sheet()), "", f"{lot.yield_text}. {lot.count_text}"]
    output.result(as_json, lot.as_json(), lines)
