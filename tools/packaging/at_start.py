"""Runs first in the packaged program, so that what it starts does not inherit PyInstaller's settings."""

import os

# A run and its guard outlive the window, and must set themselves up as programs of their own.
os.environ["PYINSTALLER_RESET_ENVIRONMENT"] = "1"
# The loader has read this already. A notify command or a PDF viewer must not get our libraries.
os.environ.pop("LD_LIBRARY_PATH", None)
if before := os.environ.pop("LD_LIBRARY_PATH_ORIG", ""):
    os.environ["LD_LIBRARY_PATH"] = before
