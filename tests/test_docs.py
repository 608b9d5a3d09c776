"""The docs' examples work, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

from app.config.cell import load_cell
from app.config.texts import Texts
from tools.harness import simulate, write_bench

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(kind):
    (found,) = (
        block
        for page in PAGES
        for block in re.findall(rf"```\w+ {kind}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    )
    return found


def test_the_sequence_passes_its_dry_run_on_the_bench(cli, tmp_path):
    for kind in ("bench", "sequence"):
        (tmp_path / kind).write_text(example(kind), "utf-8")
    assert (
        len(cli("check", tmp_path / "sequence", "--bench", tmp_path / "bench", "--json").json["cycles"]) > 2
    )
    assert cli("probe", "--bench", tmp_path / "bench").status == 0


@pytest.mark.parametrize(("kind", "bench"), [("balancing", "equalizer"), ("converters", "converters")])
def test_the_balancing_sequences(cli, tmp_path, kind, bench):
    (tmp_path / "sequence").write_text(example(kind), "utf-8")
    assert (
        cli("check", tmp_path / "sequence", "--bench", f"virtual-{bench}", "--json").json["charge_ah"] > 0.5
    )


def test_the_cell():
    assert load_cell("", Texts({"cell": ("cell", example("cell"))})).charge_current_max_a == pytest.approx(
        3.5
    )


def test_the_log_reader(tmp_path, monkeypatch, capsys):
    simulate(write_bench(tmp_path), "Discharge at 1 A for 36 s", name="cell-1.h5")
    monkeypatch.chdir(tmp_path)
    exec(example("log"), {})
    status, *numbers = capsys.readouterr().out.split()
    assert (status, list(map(float, numbers))) == ("completed", pytest.approx([3.55, 0.01], rel=0.001))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
