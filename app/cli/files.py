"""`import` and `export`."""

from argparse import Namespace

from app.logs.importing.hints import Hints


def hints_from(options: Namespace) -> Hints:
    return Hints(encoding=options.encoding)
