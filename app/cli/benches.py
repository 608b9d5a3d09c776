"""`probe`, `look`, `find`, `channels`, `replay`, `off`, `sim` and `list`."""

import contextlib
import json
import os
import signal
import sys
import tempfile
import threading
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from app.benches.channels import copies_for_channels, save_copies
from app.benches.discovery import Recognised, UnknownModelError, find_addresses, recognise
from app.benches.probe import probe
from app.benches.relatives import NEXT_STEP, Typed, possible_relatives, save_relative
from app.benches.replay import replay
from app.cli import output
from app.cli.options.under_test import chosen_pack
from app.cli.output import Exit
from app.config.bench import load_bench
from app.config.devices import load_devices
from app.config.drivers import all_drivers, driver_names
from app.config.listing import is_bundled, listed
from app.config.texts import Shelf
from app.runs.base.clock import Bell
from app.runs.base.processes import stop_signals
from app.runs.safety.all_off import switch_off
from app.runs.safety.shutdown import state_when_off
from app.runs.watching.manual_control import reading_lines
from instruments.errors import InputError, quoted, suggestion
from instruments.links.traffic import Traffic


def channels_command(options: Namespace) -> Exit:
    if options.count is not None and options.count < 1:
        raise InputError("--count must be 1 or more.")
    copies = copies_for_channels(load_bench(options.bench, needs_pack=False))[: options.count]
    save_copies(copies)
    lines = [f"{each.draft.path}: {each.wiring}" for each in copies]
    output.result(options.json, {"benches": [str(each.draft.path) for each in copies]}, lines)
    return Exit.DONE


def probe_command(options: Namespace) -> Exit:
    bench, traffic = load_bench(options.bench, choice=chosen_pack(options), needs_pack=False), Traffic()
    instruments: dict[str, dict[str, object]] = {}
    lines, status = [], Exit.DONE
    for name, probed in probe(bench, traffic).items():
        setup = bench.devices[name].setup
        instruments[name] = {"identity": probed.identity or None, **probed.readings}
        lines += [
            f"{setup}: {probed.identity or 'not identified'}",
            *(f"    {line}" for line in reading_lines(probed.readings)),
        ]
        if probed.error:
            instruments[name]["error"] = probed.trouble
            output.complain(f"{setup}: {probed.trouble}")
            status = max(status, output.exit_for(probed.error))
    if options.traffic:
        output.tell("\n".join(traffic.lines()))
    output.result(options.json, {"instruments": instruments, "virtual": bench.is_virtual}, lines)
    return status


def look_command(options: Namespace) -> Exit:
    from app.benches.live_view import glimpses

    def end_with_window() -> None:
        while os.read(0, 1):
            pass
        os._exit(0)

    bench = load_bench(options.bench, choice=chosen_pack(options), needs_pack=False)
    if options.for_window:
        threading.Thread(target=end_with_window, daemon=True).start()
    elif not options.json:
        output.tell(f"{bench.name}{' (VIRTUAL BENCH)' * bench.is_virtual}, live. Ctrl-C ends it.")
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.closing(glimpses(bench)) as view:
            for glimpse in view:
                if options.for_window:
                    # Unlike a result, this keeps a missing reading as NaN.
                    output.write(sys.stdout, json.dumps(asdict(glimpse)) + "\n")
                    continue
                output.result(options.json, {**asdict(glimpse), "virtual": bench.is_virtual}, [str(glimpse)])
                if options.json:
                    break
    except KeyboardInterrupt:
        output.tell("The live view has ended, and has let go of the instruments.")
    finally:
        signal.signal(signal.SIGTERM, before)
    return Exit.DONE


def _recognised(options: Namespace) -> Recognised:
    try:
        return recognise(options.address, options.baud)
    except UnknownModelError as unknown:
        if not options.like:
            likeliest = next(iter(possible_relatives(unknown.identity)))
            raise InputError(
                f"{unknown} If it is a supply or a load, try it as a relative of a known one, with its own "
                f"ratings: --like {likeliest} --voltage '30 V' --current '5 A'."
            ) from None
        typed = Typed(options.like, options.voltage, options.current, options.power or "", options.channels)
        name = save_relative(unknown.identity, typed)
        output.tell(f"The profile {name} is saved in {Shelf.PROFILE.own_folder}. {NEXT_STEP}")
        return Recognised(unknown.identity, name, all_drivers()[name].role)


def replay_command(options: Namespace) -> Exit:
    transcript, replayed = replay(options.traffic)
    passed = not any(each.problem for each in replayed.values())
    values = {name: asdict(each) for name, each in replayed.items()}
    lines = [f"{name} ({each.driver}): {each.verdict}" for name, each in replayed.items()]
    virtual = transcript.bench.is_virtual
    lines += ["This traffic is of a VIRTUAL BENCH."] * virtual
    output.result(options.json, {"instruments": values, "passed": passed, "virtual": virtual}, lines)
    return Exit.DONE if passed else Exit.FAULT


def find_command(options: Namespace) -> Exit:
    needed = (options.address, options.like, options.voltage, options.current)
    if any((*needed[1:], options.power)) and not all(needed):
        raise InputError("To try a relative, give its ADDRESS, --like, --voltage and --current together.")
    if options.address:
        known = _recognised(options)
        output.result(options.json, asdict(known), [f"{known.identity}: use the driver {known.driver}"])
    else:
        found = find_addresses()
        lines = [f"{each.address}  {each.description}".rstrip() for each in found]
        output.result(
            options.json,
            {"addresses": [asdict(each) for each in found]},
            lines or ["Nothing was found. An address that you know works all the same."],
        )
    return Exit.DONE


def off_command(options: Namespace) -> Exit:
    text, devices = load_devices(options.bench)
    # Half an off is worse than a short wait.
    with stop_signals(lambda _: None):
        done = switch_off(text.path, devices)
    output.complain(*done.unconfirmed)
    states = {str(each.setup): state_when_off(each) for each in devices.values()}
    lines = [
        *(f"Stopped the run that writes {log}" for log in done.stopped_runs),
        *(f"{each} is {states.get(each, 'off')}" for each in done.confirmed),
        *done.unconfirmed,
    ]
    output.result(options.json, asdict(done), lines or ["This bench has no outputs."])
    return Exit.FAULT if done.unconfirmed else Exit.DONE


def sim_command(options: Namespace) -> Exit:
    from app.config.bench_text import with_addresses
    from instruments.virtual.server import BenchServer

    bench = load_bench(options.bench, choice=chosen_pack(options))
    if unknown := set(options.serial) - set(bench.devices):
        name = unknown.pop()
        raise InputError(
            f"--serial: the bench has no instrument {quoted(name)}. {suggestion(name, bench.devices)}"
        )
    causes: list[str] = []
    with contextlib.ExitStack() as stack:
        stack.enter_context(stop_signals(causes.append))
        server = stack.enter_context(BenchServer(bench.simulate(everything=True), on_serial=options.serial))
        path = (
            options.out
            or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cellbench-")))
            / "served.bench.toml"
        )
        try:
            with path.open("x", encoding="utf-8") as file:
                file.write(with_addresses(bench.text, server.addresses))
        except OSError as error:
            raise InputError(
                f"--out: {path} cannot be created: {error.strerror}. Choose another name."
            ) from error
        values = {
            "bench": str(path),
            "instruments": {name: {"address": address} for name, address in server.addresses.items()},
        }
        output.result(
            options.json,
            values,
            [*(f"{name}: {address}" for name, address in server.addresses.items()), f"bench file: {path}"],
        )
        output.tell("Serving in real time. Ctrl-C ends it.")
        bell, were_on = Bell(), list[str]()
        while not causes:
            bell.wait(0.1)
            # In place of the instruments' own lamps. A pipe that nobody reads would fill up.
            if sys.stderr.isatty():
                with server.now() as served:
                    on = served.outputs_on
                if on != were_on:
                    output.tell(f"Switched on: {', '.join(were_on := on) or 'nothing'}")
    return Exit.DONE


def list_command(options: Namespace) -> Exit:
    from app.runs.preparing.preview import why_not_runnable

    if chosen_pack(options).options and not options.bench:
        raise InputError("A pack needs a bench. Add --bench BENCH.")
    bench = load_bench(options.bench, choice=chosen_pack(options)) if options.bench else None
    names, details, lines = {}, {}, []
    for shelf in (Shelf.BENCH, Shelf.CELL, Shelf.SEQUENCE):
        kind = shelf.value[0]
        names[kind] = sorted(shelf.named())
        details[kind] = entries = [
            {
                "name": each.name.lower(),
                "title": each.title,
                "description": each.description,
                "own": not is_bundled(each.path),
                "cannot_run": why_not_runnable(each.path, bench) if bench and shelf is Shelf.SEQUENCE else "",
            }
            for each in listed(shelf)
        ]
        rows = [
            [
                str(each[key])
                for key in ("name", "title", "cannot_run" if each["cannot_run"] else "description")
            ]
            for each in entries
        ]
        lines += [*output.table((f"{kind}:", "", ""), rows), ""]
    folder = Shelf.BENCH.own_folder.parent
    output.result(
        options.json,
        {**names, "drivers": driver_names(), "own_folder": str(folder), "details": details},
        [
            *lines,
            f"drivers: {', '.join(driver_names())}",
            f"Your own go in the folders benches, cells, sequences and profiles of {folder}",
        ],
    )
    return Exit.DONE
