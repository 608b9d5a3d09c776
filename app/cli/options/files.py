"""`summary`, `import` and `export`."""

from argparse import ArgumentParser
from pathlib import Path

from app.cli.options import AddCommand


def add_reading_options(parser: ArgumentParser) -> None:
    parser.add_argument("--encoding", metavar="NAME", help="the file's encoding, like cp1252")


def add_commands(command: AddCommand) -> None:
    command("summary", "logs", "charge, energy and cycles of a log").add_argument(
        "log", metavar="FILE", type=Path
    )
