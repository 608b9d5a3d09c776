# For PyInstaller. `python tools/dev.py build` runs it, with the icon and version made beforehand.
import re
import sys
from pathlib import Path

from PyInstaller.utils.hooks import collect_submodules

ROOT, MADE = Path(SPECPATH).parents[1], Path(workpath).parent
sys.path.insert(0, str(ROOT))

# Commands and studies are imported by name. So are PyVISA's backend and pyserial's URL handlers.
hidden = [name for package in ("app", "pyvisa_py", "serial.urlhandler") for name in collect_submodules(package)]
unused_modules = [
    *("tkinter", "pytest", "IPython", "matplotlib", "pandas", "PIL", "setuptools", "pyvisa.testsuite"),
    *("pyvisa_py.testsuite", "pyqtgraph.examples", "pyqtgraph.opengl", "pyqtgraph.jupyter", "h5py.tests"),
    *("scipy.stats", "scipy.signal", "scipy.ndimage", "scipy.io", "scipy.integrate", "scipy.interpolate"),
    *(f"PySide6.Qt{name}" for name in ("Network", "Qml", "Quick", "Sql", "Xml", "Designer", "Help", "DBus")),
]
# GTK's theme would bring all of GTK, and the rest is for kiosks, touch screens and software OpenGL.
unused_files = re.compile(
    r"translations|__pycache__|qgtk3|libgtk|libgdk|eglfs|egldevice|qvnc|qlinuxfb|vkkhr|plugins[/\\]generic"
    r"|virtualkeyboard|Qt6(Quick|Qml|Pdf|Network)|opengl32sw|imageformats[/\\](lib)?q(?!svg|ico)",
    re.IGNORECASE,
)

found = Analysis(
    [str(ROOT / "main.py")],
    pathex=[str(ROOT)],
    hiddenimports=hidden,
    datas=[(str(ROOT / "resources"), "resources")],
    excludes=unused_modules,
    runtime_hooks=[str(Path(SPECPATH) / "at_start.py")],
)
modules = PYZ(found.pure)


def program(name, *, console):
    marks = {"icon": str(MADE / "cellbench.ico"), "version": str(MADE / "version.txt")}
    marks = marks if sys.platform == "win32" else {}
    return EXE(modules, found.scripts, exclude_binaries=True, name=name, console=console, upx=False, **marks)


programs = [program("cellbench", console=True)]
if sys.platform == "win32":
    programs.append(program("cellbench-window", console=False))
files = [each for each in (*found.binaries, *found.datas) if not unused_files.search(each[0])]
(MADE / "sources.txt").write_text("\n".join(source for _, source, _ in files), "utf-8")
COLLECT(*programs, files, name="cellbench", upx=False)
