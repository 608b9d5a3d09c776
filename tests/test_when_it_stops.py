"""Whatever the product says of a trip, a fault, a mark or a warning has its entry in the manual."""

import ast
import tomllib
from pathlib import Path

import pytest

from app.manual import VARIES, explanation_of, explanations, is_quoted
from instruments.virtual.settings import FaultKind
from tools.harness import Log, scanner, simulate, write_bench, write_sequence

ROOT = Path(__file__).parents[1]
PROFILES = sorted((ROOT / "resources" / "profiles").glob("*.toml"))
# Every sentence here tells of trouble, unless it is an event of a harmless kind or refuses a file.
SPEAKERS = (
    "controllers/*.py",
    "controllers/sequence/execution/*.py",
    "controllers/sequence/trends/*.py",
    "controllers/sequence/language/cautions.py",
    "controllers/sequence/language/fitting.py",
    "app/runs/live/*.py",
    "app/runs/safety/*.py",
    "app/runs/resuming/*.py",
    "app/runs/preparing/preflight.py",
)
HARMLESS_KINDS = {"INFO", "MODE", "OPERATOR", "NOTE", "OFF"}
BAD_KINDS = {"WARNING", "RETRY", "GAP", "TRIP", "FAULT", "UNCONFIRMED", "TRIPPED"}
# Sentences of those files that are no news of trouble, or only a part of another sentence.
NO_TROUBLE = {
    "A snapshot of a run that was still going on",
    "The pack rests at … V",
    "… was … and is now …",
    "It has ended, or is waiting for an instrument.",
    "It ended while it took the change.",
    "The chamber goes to … °C once all its runs ask for that. The others ask for …",
    "The chamber is set to … °C",
    "The chamber is set to … °C instead of … °C",
    "The chamber's air is at … °C",
    "The chamber's air is at … °C. The step goes on when it has settled at … °C…, "
    "or when you press Next step",
    "… to … V is expected of … x …",
    "… its readings; small currents are less accurate for it.",
    "At the step's full current: …. …",
    "CCCM hands over to CVCM",
    "… in a row have failed",
    "Wire the supply's sense leads to the cell, or use shorter, thicker leads and no diode.",
    "… A instead of a constant … A",
    "The cell is … at … V, which is also its limit. So that a step can get there, Cellbench allows … V.",
    "Repeat ended after … passes at … Ah: …",
}
# What only the window and the commands say, and retired wordings that stored logs may hold.
ELSEWHERE = ("WOULD TRIP",)


def wording(node):
    if isinstance(node, ast.JoinedStr):
        return "".join(each.value if isinstance(each, ast.Constant) else VARIES for each in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


def texts_of(node, is_trouble=False):
    """Each text in the source, and whether it tells of trouble."""
    if (text := wording(node)) is not None:
        yield text, is_trouble
        return
    if isinstance(node, ast.Expr) and wording(node.value):
        return
    if isinstance(node, ast.Call | ast.Tuple):
        parts = node.args if isinstance(node, ast.Call) else node.elts
        kinds = {each.attr for each in parts if isinstance(each, ast.Attribute)}
        is_refusal = ast.unparse(getattr(node, "func", node)).lower().endswith("error")
        is_trouble = bool(kinds & BAD_KINDS) or (is_trouble and not (kinds & HARMLESS_KINDS or is_refusal))
    for child in ast.iter_child_nodes(node):
        is_trip = isinstance(child, ast.keyword) and child.arg == "trip"
        yield from texts_of(child, is_trouble or is_trip)


@pytest.fixture(scope="module")
def said():
    speakers = {path for pattern in SPEAKERS for path in ROOT.glob(pattern)}
    return [
        (path.relative_to(ROOT).as_posix(), text, is_trouble)
        for package in ("app", "controllers", "instruments")
        for path in (ROOT / package).rglob("*.py")
        if not {"studies", "exchange", "virtual", "cli"} & set(path.relative_to(ROOT).parts)
        for text, is_trouble in texts_of(ast.parse(path.read_text("utf-8")), path in speakers)
    ]


def test_every_sentence_that_tells_of_trouble_has_an_entry(said):
    sentences = [
        (path, text)
        for path, text, is_trouble in said
        if is_trouble and len(text.split()) >= 5 and (text[0].isupper() or text[0] == VARIES)
    ]
    assert len(sentences) > 100
    assert [each for each in sentences if not (explanation_of(each[1]) or each[1] in NO_TROUBLE)] == []


def test_the_manual_quotes_only_what_is_said(said):
    profiles = [path.read_text("utf-8") for path in PROFILES]
    others = [*ELSEWHERE, *profiles, *(text for _, text, _ in said)]
    whole = "\n".join(others)
    quotes = [quote for entry in explanations() for quote in entry.quotes]
    pieces = [piece.strip(" :,.") for quote in quotes for piece in quote.split(VARIES)]
    assert len(quotes) > 100 and [piece for piece in pieces if piece not in whole] == []


def test_no_entry_is_hidden_by_one_before_it():
    found = [(quote, explanation_of(quote), entry) for entry in explanations() for quote in entry.quotes]
    assert [(quote, first.heading) for quote, first, own in found if first != own] == []


def test_what_a_profile_warns_of_has_an_entry():
    caveats = {tomllib.loads(path.read_text("utf-8")).get("backstop_caveat") for path in PROFILES} - {None}
    assert caveats and [each for each in caveats if not explanation_of(each)] == []


@pytest.mark.parametrize(
    ("kind", "instrument", "heading"),
    [
        (FaultKind.UNPLUGGED, "scanner", "Readings are missing"),
        (FaultKind.PANEL_OFF, "load", "An instrument changed by itself"),
        (FaultKind.PROTECTION, "load", "An instrument changed by itself"),
        (FaultKind.SENSE_OFF, "scanner", "The voltage reached its lower limit"),
        (FaultKind.NO_CONTACT, None, "The cell lost contact"),
        (FaultKind.ASLEEP, None, "The computer slept"),
    ],
)
def test_a_fault_leads_to_its_own_entry(tmp_path, kind, instrument, heading):
    fault = {"kind": str(kind), "at": "10 s", **({"instrument": instrument} if instrument else {})}
    meters = {"scanner": scanner(1)} if instrument == "scanner" else {}
    bench = write_bench(tmp_path, virtual={"faults": [fault]}, instruments=meters)
    log = simulate(bench, "Discharge at 1 A for 60 s").log
    assert explanation_of(log.attrs["reason"]).heading == heading
    told = [text for each in BAD_KINDS for text in log.events(each.lower())]
    assert told and [text for text in told if not explanation_of(text)] == []


def test_only_a_trip_or_a_fault_falls_back_on_the_last_entry():
    assert explanation_of("bms: cell overvoltage", True).heading == "Any other trip or fault"
    assert explanation_of("Stopped by the operator") is explanation_of("", True) is None
    assert not is_quoted(f"second {VARIES} first", "first second")


def test_the_command_line_names_the_entry_once_and_on_stderr(cli, tmp_path):
    steps = write_sequence(tmp_path, "Discharge at 3 A for 1 h")
    bench, log = write_bench(tmp_path, virtual={"soc": "5 %"}), tmp_path / "log.h5"
    ran = cli("run", steps, "--bench", bench, "--out", log, "--speed", "max", "--json")
    entry = explanation_of(Log(log).attrs["reason"])
    assert (ran.status, ran.json["status"], entry is not None) == (3, "tripped", True)
    for each in (ran, cli("summary", log)):
        assert (each.err.count(f'What to do: see "{entry.heading}"'), "What to do" in each.out) == (1, False)
    (tmp_path / "other").mkdir()
    reversed_pack = write_bench(tmp_path / "other", virtual={"wiring": "reversed"})
    refused = cli("run", steps, "--bench", reversed_pack, "--out", tmp_path / "none.h5")
    assert 'see "The pack is reversed or absent"' in refused.err
