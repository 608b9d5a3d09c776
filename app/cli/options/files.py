"""`summary`, `import` and `export`."""

from pathlib import Path

from app.cli.options import AddCommand


def add_commands(command: AddCommand) -> None:
    command("summary", "logs", "charge, energy and cycles of a log").add_argument(
        "log", metavar="FILE", type=Path
    )
