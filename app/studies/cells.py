"""The parameter by which a study names a cell file."""

from app.config.cell import load_cell
from app.config.texts import Texts
from app.studies.parameters import FieldError, file
from instruments.errors import InputError
from instruments.pack import Cell

CELL = file(
    "Cell", "nmc-plain", "Cells (*.toml)", "a cell's name or file", "'cellbench list' shows the names"
)


def named_cell(reference: str) -> Cell:
    try:
        return load_cell(reference, Texts())
    except InputError as error:
        raise FieldError("cell", str(error)) from None
