"""`study`."""

from pathlib import Path

from app.cli.options import AddCommand


def add_commands(command: AddCommand) -> None:
    study = command("study", "studies", "run a design study; without a name, list them")
    study.add_argument("name", metavar="NAME", nargs="?", type=str.lower)
    study.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        dest="settings",
        help="change a parameter: a quantity with its unit, or a plain number in SI units",
    )
    study.add_argument("--preset", metavar="NAME", help="start from one of the study's other cases")
    study.add_argument("--parameters", action="store_true", help="list the parameters and presets instead")
    study.add_argument("--curves", action="store_true", help="with --json, give the curves too")
    study.add_argument(
        "--out",
        metavar="FOLDER",
        type=Path,
        help="write the figures, curves, tables and the study's files there",
    )
