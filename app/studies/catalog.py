"""The studies by name. Each is imported only when it is opened."""

import importlib

from app.studies.study import Study
from instruments.errors import InputError, quoted, suggestion

# The module that has its STUDY, and what it is for.
STUDIES = {
    "converter-loops": (
        "loops.study",
        "The control loops of a cell's converter, with coefficients for firmware",
    ),
    "simo": ("simo.study", "A converter with one inductor and several outputs, cycle by cycle"),
    "charger": ("charger.study", "A mains charger for a stack: rectifier, buck stage, PI loop and cells"),
    "motor-drive": ("motor.study", "A DC motor's torque and speed loops, fed by a stack of H-bridges"),
    "equalizer-sizing": (
        "sizing.study",
        "The capacitor, frequency and switches of a switch-matrix equalizer",
    ),
    "equalizer-comparison": ("comparison.study", "Every balancing method on the same pack, ranked"),
}


def open_study(name: str) -> Study:
    if name not in STUDIES:
        raise InputError(f"{quoted(name)} is not a study. {suggestion(name, STUDIES)}")
    study: Study = importlib.import_module(f"app.studies.{STUDIES[name][0]}").STUDY
    return study
