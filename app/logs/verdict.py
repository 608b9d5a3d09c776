"""What a log says of the sequence's acceptance criteria."""

from app.logs.hdf5_reader import LogFile
from controllers.sequence.grading import Judgement


def read_judgements(log: LogFile) -> list[Judgement]:
    """The root attribute `verdict` sums them up: PASS, FAIL, INCOMPLETE, or nothing without criteria."""
    return list(log.judgements())
