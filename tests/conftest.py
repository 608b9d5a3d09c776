import json
import os
import signal
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pytest
import pyvisa
from hypothesis import HealthCheck, settings

from app.cli.commands import run_command
from tools.wine.com_ports import serve_serial_ports

os.environ["QT_QPA_PLATFORM"] = "offscreen"
# On Windows that platform finds no fonts by itself, and draws every letter as a wide box.
if sys.platform == "win32":
    os.environ.setdefault("QT_QPA_FONTDIR", str(Path(os.environ["SYSTEMROOT"], "Fonts")))
# No test reaches the desktop's services.
os.environ["CELLBENCH_QUIET"] = "1"
os.environ["WAKEPY_FAKE_SUCCESS"] = "1"

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"
_LONG = "marked long; `python tools/dev.py test --all` runs those too"

# A background job ignores Ctrl-C, and nohup a hang-up, which the commands under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)
if hasattr(signal, "SIGHUP"):
    signal.signal(signal.SIGHUP, signal.SIG_DFL)


def pytest_addoption(parser):
    parser.addoption("--skip-long", action="store_true", help="leave out the tests marked long")


def pytest_collection_modifyitems(config, items):
    has_serial_ports = serve_serial_ports()
    for item in items:
        if item.get_closest_marker("serial") and not has_serial_ports:
            item.add_marker(
                pytest.mark.skip("Windows has no pseudo-terminals to serve a serial instrument on")
            )
        if item.get_closest_marker("long"):
            is_left_out = config.getoption("--skip-long")
            item.add_marker(pytest.mark.skip(_LONG) if is_left_out else pytest.mark.timeout(900))


def pytest_terminal_summary(terminalreporter):
    reasons = Counter(
        each.longrepr[2].removeprefix("Skipped: ") for each in terminalreporter.stats.get("skipped", ())
    )
    for reason, count in reasons.most_common()[::-1]:
        terminalreporter.write_line(f"Left out {count} test{'s' * (count > 1)}: {reason}")


@pytest.fixture(autouse=True)
def own_home_and_no_discovery(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("CELLBENCH_HOME", str(tmp_path_factory.mktemp("home")))
    monkeypatch.setattr(pyvisa.ResourceManager, "list_resources", lambda *_: pytest.fail("network discovery"))


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("the reference material is not beside this checkout")
    return SHARED


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capfd):
    """Runs a command in this process."""

    def run(*arguments):
        capfd.readouterr()
        status = run_command([str(argument) for argument in arguments])
        return Ran(status, *capfd.readouterr())

    return run
