"""Uses Cellbench as it is shipped, outside the checkout: the package, its installer, a wheel, and from git.

python -m tools.packaging.smoke [package] [installer] [wheel] [git] [source]
"""

import contextlib
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import psutil

from app.runs.base.processes import own_command
from tools.harness import Log, instrument, serve, wait_for, write_bench, write_sequence
from tools.packaging import installer_checks
from tools.packaging.build import ARCHIVE, ROOT
from tools.packaging.program import PATIENCE_S, Program
from tools.packaging.testers_files import WRITERS
from tools.rack import owner_of, served_rack
from tools.wine.com_ports import serve_serial_ports

_WINDOWS = sys.platform == "win32"


def main_job(program: Program) -> None:
    result = program.run("run", "capacity-test", "--bench", "virtual", "--out", "cell.h5", "--speed", "max")
    assert result["status"] == "completed" and 2.5 < result["capacity_ah"] < 2.6, result


def over_visa_and_a_serial_port(program: Program) -> None:
    folder = program.folder / "wire"
    with serve(write_bench(folder), ["supply"] if serve_serial_ports() else ()) as served:
        sequence = write_sequence(folder, "Charge at 1 A for 3 s\nDischarge at 2 A for 3 s")
        result = program.run("run", sequence, "--bench", served.path, "--out", "wire.h5")
        assert served.outputs_on() == []
    assert not result["virtual"] and math.isclose(result["discharge_ah"], 6 / 3600, rel_tol=0.25), result


def modbus(program: Program) -> None:
    """Over a serial port too, where there is one."""
    folder = program.folder / "modbus"
    tables = {"chamber": instrument("watlow-f4t")}
    tables |= {"supply": instrument("riden-rd")} if serve_serial_ports() else {}
    with serve(write_bench(folder, instruments=tables)) as served:
        sequence = write_sequence(folder, "Charge at 1 A for 4 s")
        result = program.run("run", sequence, "--bench", served.path, "--out", "modbus.h5")
        assert served.outputs_on() == [] and all(map(served.heard, tables))
    assert result["status"] == "completed" and result["charge_ah"] > 3 / 3600, result


def two_benches_on_one_instrument(program: Program) -> None:
    with served_rack(program.folder / "rack", 2) as rack, contextlib.ExitStack() as stack:
        runs = {}
        for index, cell in enumerate(rack.cells):
            bench, log = rack.bench(index), f"shared-{index}.h5"
            sequence = write_sequence(bench.parent, f"Discharge at {index + 1} A for 10 min")
            runs[log] = stack.enter_context(program.started("run", sequence, "--bench", bench, "--out", log))
            wait_for(lambda cell=cell: cell.is_on, PATIENCE_S)  # type: ignore[misc]
        owner = owner_of(rack.kinds["load"][0])
        assert owner, "no process owns the link"
        for index, (log, run) in enumerate(runs.items()):
            assert [cell.out_a for cell in rack.cells] == [0 if index else 1, 2]
            program.run("control", log, "stop")
            run.wait(PATIENCE_S)
            assert Log(program.folder / log).attrs["status"] == "stopped"
        assert not any(cell.is_on for cell in rack.cells)
        wait_for(lambda: not owner_of(rack.kinds["load"][0]))


def killed_run(program: Program) -> None:
    folder = program.folder / "killed"
    with serve(write_bench(folder)) as served:
        sequence = write_sequence(folder, "Discharge at 1 A for 8 s")
        with program.started("run", sequence, "--bench", served.path, "--out", "killed.h5") as run:
            wait_for(served.outputs_on, PATIENCE_S)
            time.sleep(3)
            # As Task Manager's End process tree does. On Linux the guard is the run's child.
            for each in psutil.Process(run.pid).children(recursive=True) if _WINDOWS else ():
                each.kill()
            run.kill()
        wait_for(lambda: not served.outputs_on(), 5)
        recovered = program.run("recover", "killed.h5")
        assert (
            recovered["status"] == "interrupted"
            and recovered["rows"] >= 2
            and not recovered["outputs_unconfirmed"]
        ), recovered
        assert program.run("resume", "killed.h5")["status"] == "completed" and served.outputs_on() == []
    assert "The guard switched all outputs off, and confirmed it" in Log(program.folder / "killed.h5").events(
        "off"
    )


def fits(program: Program) -> None:
    sequence = write_sequence(program.folder, 'Sweep impedance from 10 kHz to 10 Hz\nFollow "prbs.csv"')
    program.run("run", sequence, "--bench", "virtual-impedance", "--out", "sweep.h5", "--speed", "max")
    (fit,) = program.run("fit", "eis", "sweep.h5")["fits"]
    assert math.isclose(fit["parameters"]["R0"], 0.025, rel_tol=0.01), fit
    (trial,) = program.run("fit", "model", "sweep.h5")["models"]["by-soc"]["validation"]
    assert trial["whole"]["fit_ratio"] > 0.95, trial


def report_export_and_import(program: Program) -> None:
    for name, start in (("cell.pdf", b"%PDF"), ("cell.html", b"<!")):
        program.run("report", "cell.h5", "--out", name)
        assert (program.folder / name).read_bytes().startswith(start)
    ours = program.run("summary", "cell.h5")["discharge_ah"]
    for name in ("cell.xlsx", "cell.parquet", "cell.mat"):
        program.run("export", "cell.h5", "--out", name)
        assert math.isclose(ours, program.run("summary", name)["discharge_ah"], rel_tol=0.005), name


def testers_own_files(program: Program) -> None:
    """Their libraries are loaded late, so nothing else shows that they are in the package."""
    (folder := program.folder / "testers").mkdir()
    written = {ending: write(folder / f"{ending[1:]}{ending}") for ending, write in WRITERS.items()}
    (folder / "cut.res").write_bytes(b"\0\1\0\0Standard Jet DB\0")
    result = program.run("import", folder, "--out", "imported")
    (refused,) = result["not_read"]
    assert "damaged" in refused["reason"] and len(result["imported"]) == len(written), result
    for ending, discharge_ah in written.items():
        found_ah = program.run("summary", f"imported/{ending[1:]}.h5")["discharge_ah"]
        assert math.isclose(found_ah, discharge_ah, rel_tol=1e-4), (ending, found_ah)


def messages(program: Program) -> None:
    """Not in quiet, which would leave the keyring's library unloaded."""
    heard = []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            heard.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response_only(200)
            self.end_headers()

    aloud = Program(program.command, program.folder)
    del aloud.environment["CELLBENCH_QUIET"]
    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            aloud.run("messages", "--set", f"webhook=http://127.0.0.1:{server.server_port}/")
            write_sequence(program.folder, "Rest for 1 s")
            program.run("run", "test.seq", "--bench", "virtual", "--out", "told.h5", "--dut", "A-17")
            assert "A-17" in wait_for(lambda: heard)[0]["title"], heard
        finally:
            aloud.run("messages", "--set", "webhook=")
            server.shutdown()


def studies(program: Program) -> None:
    for study in program.run("study")["studies"]:
        assert program.run("study", study["name"])["figures"]


def window(program: Program) -> None:
    """The window visits every page, opens the manual, starts a run from its own process, and says so."""
    (program.folder / "self-test.txt").unlink(missing_ok=True)
    with program.started("_self-test", program.folder / "self-test.txt") as process:
        assert process.wait(PATIENCE_S) == 0
    said = (program.folder / "self-test.txt").read_text("utf-8")
    assert said.split()[-1] == "COMPLETED", said
    page = Path(said.splitlines()[1])
    assert page.is_file(), "F1 opens no manual"
    home = page.parents[page.parent.name == "docs"]
    manual = (path.relative_to(ROOT) for path in (ROOT / "docs").rglob("*"))
    assert not (missing := [path for path in manual if not (home / path).exists()]), missing


def _installed(source: str, folder: Path) -> list[str]:
    subprocess.run([sys.executable, "-m", "venv", str(folder / "env")], check=True)
    programs = folder / "env" / ("Scripts" if _WINDOWS else "bin")
    subprocess.run(
        [str(programs / "pip"), "install", "-q", "--disable-pip-version-check", source], check=True
    )
    return [str(programs / "cellbench")]


def _wheel(folder: Path) -> list[str]:
    # From a clone, so that nothing but what is committed gets in.
    subprocess.run(["git", "clone", "-q", str(ROOT), str(folder / "clone")], check=True)
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", str(folder), str(folder / "clone")],
        check=True,
    )
    shutil.rmtree(folder / "clone", ignore_errors=True)
    return _installed(str(next(folder.glob("*.whl"))), folder)


def _package(folder: Path) -> list[str]:
    """From its archive, in a folder whose name has a space and is not ASCII."""
    shutil.unpack_archive(ARCHIVE, folder / "Prüfstand 1")
    return [str(folder / "Prüfstand 1" / "cellbench" / "cellbench")]


_EVERYTHING = (
    main_job,
    over_visa_and_a_serial_port,
    modbus,
    two_benches_on_one_instrument,
    killed_run,
    fits,
    report_export_and_import,
    testers_own_files,
    messages,
    studies,
    window,
)
_WAYS: dict[str, tuple[Callable[[Path], list[str]], tuple[Callable[[Program], None], ...]]] = {
    "package": (_package, _EVERYTHING),
    "installer": (installer_checks.install, (main_job, window, *installer_checks.CHECKS)),
    "wheel": (_wheel, (main_job, killed_run, window)),
    "git": (lambda folder: _installed(f"git+{ROOT.as_uri()}", folder), (main_job,)),
    "source": (lambda _: own_command(), _EVERYTHING),
}


def main(names: list[str]) -> int:
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        again = ["xvfb-run", "-a", sys.executable, "-m", "tools.packaging.smoke", *names]
        return subprocess.run(again, check=False).returncode
    failures = 0
    for name in names or ("package", *["installer"] * _WINDOWS, "wheel", "git"):
        install, checks = _WAYS[name]
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as place:
            os.environ["CELLBENCH_HOME"] = str(Path(place, "home"))
            program = Program(install(Path(place)), Path(place))
            for check in checks:
                began_s, outcome = time.monotonic(), "ok"
                try:
                    check(program)
                except Exception as error:
                    failures, outcome = failures + 1, f"FAILED: {error!r}"
                print(
                    f"{name}: {check.__name__.replace('_', ' ')}: "
                    f"{outcome} ({time.monotonic() - began_s:.0f} s)",
                    flush=True,
                )
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
