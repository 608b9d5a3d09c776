"""Does for Windows, under Wine, what the tasks of these names do for Linux.

python tools/dev.py wine test [OPTION...]
python tools/dev.py wine build                    dist/windows/cellbench, its archive and its installer
python tools/dev.py wine smoke [WAY...]           tries the archive and the installer
python tools/dev.py wine run PROGRAM [ARGUMENT...]   any Windows program; `python` is Windows' Python
"""

import os
import shutil
import subprocess
import sys
import threading
from subprocess import DEVNULL, PIPE, STDOUT

from tools.dev import MODULES, ROOT, run, say, test_options
from tools.wine import com_ports, machine


def _show(process: "subprocess.Popen[bytes]") -> None:
    assert process.stdout is not None
    while data := os.read(process.stdout.fileno(), 4096):
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
        # Its programs would then wait for ever.
        if b"wineserver crashed" in data:
            process.kill()


def wine(program: str, *arguments: str) -> int:
    """Its output is piped, since Windows' Python cannot start on a Linux file."""
    command = machine.inside("wine", machine.PYTHON if program == "python" else program, *arguments)
    with com_ports.offered(machine.PREFIX):
        process = subprocess.Popen(command, cwd=ROOT, stdin=DEVNULL, stdout=PIPE, stderr=STDOUT)
        shown = threading.Thread(target=_show, args=[process], daemon=True)
        shown.start()
        status = process.wait()
    # Wine's own services may keep the pipe open.
    shown.join(1)
    return status


def main(task: str = "", *arguments: str) -> int:
    if task not in ("test", "build", "smoke", "run") or (task == "run" and not arguments):
        say(__doc__ or "")
        return 2
    if sys.platform != "linux" or os.geteuid() != 0:
        sys.exit("This needs Linux, and root's rights to make a Debian tree and to mount it.")
    if not os.environ.get("DISPLAY"):
        if not shutil.which("xvfb-run"):
            sys.exit("Wine needs a display, or xvfb-run on the path.")
        return run("xvfb-run", "-a", sys.executable, "-m", "tools.wine", task, *arguments)
    machine.ensure()
    if task == "run":
        return wine(*arguments)
    if task == "test":
        return wine("python", "-m", "pytest", *test_options(list(arguments)))
    if task == "smoke":
        # The other two ways need git, and pip's way to the network.
        return wine("python", "-m", MODULES[task], *(arguments or ("package", "installer")))
    # NSIS is Debian's, which a Windows program cannot wait for.
    installer = machine.inside("makensis", "-V2", ROOT / "tools" / "packaging" / "windows" / "installer.nsi")
    return wine("python", "-m", MODULES[task], "--no-installer") or run(*installer)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
