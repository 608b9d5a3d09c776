"""The options of the commands that work on files. Importing these is quick, whatever the command needs."""

from argparse import ArgumentParser
from typing import Protocol


class AddCommand(Protocol):
    """Adds the command `name`, with --json. `app.cli.MODULE.NAME_command(options)` carries it out."""

    def __call__(
        self,
        name: str,
        module: str,
        summary: str,
        *,
        sequence: bool = False,
        bench: bool = False,
        log: bool = False,
    ) -> ArgumentParser: ...
