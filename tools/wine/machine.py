"""Sets Wine up in a Debian tree of its own, with Windows' Python and our pinned wheels."""

import os
import re
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

from tools.dev import ROOT, say, set_up

_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
HOME = Path(os.environ.get("CELLBENCH_WINE") or _CACHE / "cellbench-wine").resolve()
PREFIX = HOME / "prefix"
PYTHON = r"C:\Python\python.exe"
_DEBIAN, _PYTHON = HOME / "debian", PREFIX / "drive_c" / "Python"

# Debian 12's Wine 8 lacks functions that Qt and numpy need. The installer is a 32-bit program.
_RELEASE = "trixie"
_PACKAGES = ("wine", "wine64", "wine32:i386", "nsis", "fonts-dejavu-core", "fonts-liberation")
_CONDA_PACKAGES = ("python=3.11", "ucrt")
_PINS = ("requirements.txt", "requirements-dev.txt", "requirements-build.txt")
# To Windows, a serial read whose time is up has succeeded. Wine 10 says that it failed, with ERROR_TIMEOUT.
_PYSERIAL_MEND = """
def GetOverlappedResult(*arguments, _wines=GetOverlappedResult):
    return _wines(*arguments) or GetLastError() == 1460
"""


def windows_path(path: Path) -> str:
    return "Z:" + str(path).replace("/", "\\")


def inside(*command: object) -> list[str]:
    """A command that sees the Debian tree's programs and this machine's files.

    The mounts are the command's own, and lie outside the tree, which can therefore be deleted at any time.
    """
    enter = 'mount --bind "$0/etc" /etc && mount --bind "$0/usr" /usr && exec "$@"'
    settings = {
        "PATH": "/usr/bin",
        "LANG": "C.UTF-8",
        "XDG_RUNTIME_DIR": os.environ.get("XDG_RUNTIME_DIR", HOME),
        "WINEPREFIX": PREFIX,
        "WINEDEBUG": os.environ.get("WINEDEBUG", "-all"),
        # Wine's own C library lacks crealf, on which numpy aborts.
        "WINEDLLOVERRIDES": "mscoree,mshtml,winedbg.exe,winemenubuilder.exe=;ucrtbase=n,b",
        "PYTHONPATH": windows_path(ROOT),
        # PyInstaller looks there for what Python itself needs.
        "WINEPATH": r"C:\Python;C:\Python\Library\bin",
        # Wine hands a variable of Qt's on only under this prefix.
        "WINEQT_QPA_FONTDIR": r"Z:\usr\share\fonts\truetype\dejavu",
        "PYTHONPYCACHEPREFIX": r"C:\pycache",
        "PYTHONDONTWRITEBYTECODE": "",
    }
    environment = [f"{name}={value}" for name, value in settings.items()]
    return ["unshare", "--mount", "sh", "-c", enter, str(_DEBIAN), "env", *environment, *map(str, command)]


def _windows_pins() -> list[str]:
    """pip would judge the markers by this machine."""
    text = "\n".join((ROOT / name).read_text("utf-8") for name in _PINS)
    return re.findall(r'^([\w.-]+==[\w.]+)(?:; sys_platform == "win32".*)?$', text, re.MULTILINE)


def _make_debian() -> None:
    shutil.rmtree(_DEBIAN, ignore_errors=True)
    set_up("unshare", "--mount", "debootstrap", "--variant=minbase", _RELEASE, _DEBIAN)
    shutil.copy("/etc/hosts", _DEBIAN / "etc")
    within = ("chroot", _DEBIAN, "env", "DEBIAN_FRONTEND=noninteractive")
    set_up(*within, "dpkg", "--add-architecture", "i386")
    set_up(*within, "apt-get", "update")
    set_up(*within, "apt-get", "install", "-y", "--no-install-recommends", *_PACKAGES)
    set_up(*within, "apt-get", "clean")


def _make_windows() -> None:
    shutil.rmtree(PREFIX, ignore_errors=True)
    set_up(*inside("env", "-u", "DISPLAY", "sh", "-c", "wine wineboot --init && wineserver --wait"))
    channel = ("--platform", "win-64", "--override-channels", "--channel", "conda-forge", "--always-copy")
    set_up("micromamba", "create", "--yes", "--quiet", "--prefix", _PYTHON, *channel, *_CONDA_PACKAGES)
    # Where Windows has it, so that a package finds it without holding it.
    shutil.move(_PYTHON / "ucrtbase.dll", PREFIX / "drive_c" / "windows" / "system32" / "ucrtbase.dll")
    for forwarder in _PYTHON.rglob("api-ms-win-*.dll"):
        forwarder.unlink()
    # micromamba puts pip where Linux would have it, and Windows could not tell this from Lib.
    shutil.rmtree(_PYTHON / "lib", ignore_errors=True)


def _install_wheels() -> None:
    target = _PYTHON / "Lib" / "site-packages"
    shutil.rmtree(target, ignore_errors=True)
    platform = ("--platform", "win_amd64", "--python-version", "3.11", "--no-deps", "--no-compile")
    set_up(sys.executable, "-m", "pip", "install", "-q", *platform, "--target", target, *_windows_pins())
    with (target / "serial" / "win32.py").open("a", encoding="utf-8") as file:
        file.write(_PYSERIAL_MEND)


def ensure() -> None:
    """Makes each part that is missing, or was made from other names than today's."""
    stages: tuple[tuple[str, Callable[[], None], tuple[str, ...]], ...] = (
        ("Debian", _make_debian, (_RELEASE, *_PACKAGES)),
        ("Windows", _make_windows, _CONDA_PACKAGES),
        ("wheels", _install_wheels, tuple(_windows_pins())),
    )
    wanted = ""
    for name, make, names in stages:
        wanted += " ".join(names) + "\n"
        stamp = HOME / f"{name}.made"
        if stamp.exists() and stamp.read_text("utf-8") == wanted:
            continue
        if missing := [each for each in ("debootstrap", "micromamba") if not shutil.which(each)]:
            sys.exit(f"Setting Wine up needs {' and '.join(missing)} on the path.")
        say(f"Setting up {name} in {HOME}; this takes some minutes.")
        HOME.mkdir(parents=True, exist_ok=True)
        stamp.unlink(missing_ok=True)
        make()
        stamp.write_text(wanted, "utf-8")
