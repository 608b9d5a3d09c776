"""Reports, and tables of many logs."""

from app.cli.options import AddCommand


def add_commands(command: AddCommand) -> None:
    return
