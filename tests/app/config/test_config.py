import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.config.bench import load_bench
from app.config.texts import Shelf, Text, Texts
from app.runs.preparing.preflight import load_test
from app.sequences import edits as edits
from app.sequences.profile_table import read_profile
from instruments.errors import InputError
from tools.harness import LINEAR_CELL, scanner, write_bench, write_sequence


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_work_however_they_were_saved(tmp_path, encoding, line_end):
    bench = write_bench(tmp_path, limits={"temperature_max": "45,5 °C"}, instruments={"scanner": scanner(1)})
    sequence = write_sequence(tmp_path, "Repeat 2 times:\n\tCharge at 50000 µA for 1,5 h  # größer\n")
    expected = load_test(str(sequence), str(bench)).plan
    for path in (bench, sequence, tmp_path / "linear.cell.toml"):
        text = (
            path.read_text("utf-8")
            .replace("[limits]", "[LIMITS]")
            .replace("capacity", "Capacity")
            .replace("rigol", "Rigol")
        )
        path.write_bytes(text.replace("\n", line_end).encode(encoding))
    assert load_test(str(sequence), str(bench)).plan == expected
    assert expected.limits.temperature_max_c == 45.5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "cell_voltage_max",
            "cell_voltag_max",
            r"line 5: limits.cell_voltag_max: unknown key. Did you mean 'cell_voltage_max'",
        ),
        ("[limits]", "[limit]", r"line 4: limit: unknown key. Did you mean 'limits'"),
        (
            '"4.25 V"',
            "4.25",
            r'line 5: limits.cell_voltage_max: write it in quotes and with its unit, like "4.2 V"',
        ),
        ('"4.25 V"', '"4.25 A"', r"line 5: .*not a voltage"),
        ('"4.25 V"', "4.25 V", r"line 5: .*not valid TOML"),
        ('"4.25 V"', '"16.8 V"', r"line 5: .*for one cell"),
        ('"2.8 V"', '"4.3 V"', r"line 6: .*must be below"),
        ('"3 A"', '"-3 A"', r"line 7: .*above zero"),
        ('"6 A"', '"6 A"\ntemperature_max = "40 °C"', r"line 9: .*would protect nothing"),
        ("rigol-dp800", "rigol-dp80", r"supply.driver: .*Did you mean 'rigol-dp800'"),
        ('"rigol-dp800"', '"rigol-dp800"\nchannel = 4', r"highest usable channel is 3"),
        ('"rigol-dp800"', '"rigol-dp800"\ncell_channels = [1]', r"does not take this key"),
        ('"rigol-dp800"', '"siglent-sdl1000x"', r"a bench has one"),
        ('address = "virtual"', 'address = "127.0.0.1"', r"Write TCPIP::127.0.0.1::5025::SOCKET, with"),
        ('address = "virtual"', 'address = "localhost:5555"', r"Write TCPIP::localhost::5555::SOCKET\."),
        ('address = "virtual"', 'address = "bench 3"', r"supply.address: 'bench 3' is not an address"),
        ('"50 %"', '"150 %"', r"virtual.soc: .*between 0 and 100 %"),
        ('"50 %"', '["50 %", "60 %"]', r"virtual.soc: 2 values do not fit"),
        ("[pack]", "[pack]\nseries = 257", r"line 2: pack.series: a pack has 1 to 256 cells"),
        ("[pack]", "[pack]\nseries = 17\nparallel = 16", r"at most 256 cells, not 272"),
        ("[pack]", "[pack]\nseries = true", r"Write a whole number"),
        ("linear.cell", "gone.cell", r"line 2: pack.cell: There is no cell file .*gone.cell.toml"),
        ('cell = "linear.cell.toml"', "", r"line 1: pack.cell: this is missing"),
        ("[pack]", "deep = " + "[" * 5000 + "]" * 5000 + "\n[pack]", r"far too large"),
        ("[pack]", "#" * 1_100_000 + "\n[pack]", r"larger than 1 MB"),
        ("[pack]", "\0[pack]", r"not a text file"),
    ],
    ids=lambda text: text[:24].replace("\0", ""),
)
def test_a_bad_bench_names_file_line_key_and_cure(tmp_path, old, new, message):
    path = write_bench(tmp_path)
    path.write_text(path.read_text().replace(old, new, 1), "utf-8")
    with pytest.raises(InputError, match=rf"test.bench.toml.*{message}"):
        load_bench(str(path))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"nmc"', '"nmx"', r"line 2: chemistry: .*Did you mean 'nmc'"),
        ('"1 Ah"', '"0 Ah"', r"line 3: capacity: .*above zero"),
        ("[100, 4.2]", "[50, 2.9], [100, 4.2]", r"line 7: ocv: .*rise"),
        ("[100, 4.2]", "[1, 4.2]", r"line 7: ocv: .*in %"),
        ("[100, 4.2]", "[100, nan]", r"line 7: ocv: .*finite"),
        ("[100, 4.2]", "[100, 4200]", r"line 7: ocv: .*does not fit"),
    ],
)
def test_a_bad_cell(tmp_path, old, new, message):
    path = write_bench(tmp_path)
    (tmp_path / "linear.cell.toml").write_text(LINEAR_CELL.replace(old, new))
    with pytest.raises(InputError, match=rf"linear.cell.toml, {message}"):
        load_bench(str(path))


def test_limits_left_out_come_from_the_cell_and_a_datasheet_is_enough(tmp_path):
    path = write_bench(
        tmp_path, pack={"parallel": 2}, limits={"cell_voltage_min": None, "charge_current_max": None}
    )
    (tmp_path / "linear.cell.toml").write_text(
        'chemistry = "LFP"\ncapacity = "5 Ah"\nvoltage_max = "3.65 V"\nvoltage_min = "2 '
        'V"\ncharge_current_max = "C/2"'
    )
    bench = load_bench(str(path))
    assert (
        bench.limits.cell_voltage_min_v,
        bench.limits.charge_current_max_a,
        bench.limits.discharge_current_max_a,
    ) == (2, 5, 6)
    assert bench.pack.cell.soc_at_rest(3.308) == pytest.approx(0.5)


@settings(max_examples=300)
@given(st.data())
def test_a_damaged_bench_is_read_or_refused_and_nothing_else(data):
    path = Shelf.BENCH.bundled("virtual-pack")
    text = path.read_text("utf-8")
    start = data.draw(st.integers(0, len(text)))
    junk = data.draw(
        st.text(max_size=3)
        | st.sampled_from(["[", "]", '"', "\n", "0", "-", "= 1\n", "= []\n#", "= {}\n#", "9" * 30])
    )
    with contextlib.suppress(InputError):
        bench = load_bench(
            "",
            Texts({"bench": (str(path), text[:start] + junk + text[start + data.draw(st.integers(0, 9)) :])}),
        )
        assert 0 < bench.limits.cell_voltage_min_v < bench.limits.cell_voltage_max_v


@pytest.mark.parametrize(
    ("text", "tables", "message"),
    [
        ("Charge at 1C until 4.3 V", {}, "above the limit cell_voltage_max"),
        ("Discharge at 1C for 1 s or until 2.5 V", {}, "below the limit cell_voltage_min"),
        ("Hold at 4.3 V for 1 s", {}, "above the limit"),
        ("Charge at 4C for 1 s", {}, "over the limit charge_current_max"),
        ("Discharge at 20 W for 1 s", {}, "7.143 A, over the limit discharge_current_max"),
        ("Discharge at 0.5 Ohm for 1 s", {}, "8.5 A, over the limit"),
        ("Charge at 4 A for 1 s", {"limits": {"charge_current_max": "5 A"}}, r"\(DP832\) is rated 3 A"),
        ("Discharge at 5 A for 1 s", {"pack": {"series": 12}}, "rated 200 W"),
        ("Charge at 1 A for 1 s", {"pack": {"series": 12}}, "rated 30 V"),
        ("Charge at 0.1 mA for 1 s", {}, "can be set to"),
        ("Charge at 1 A until 4.2 V", {"pack": {"series": 4}}, "write 4.2 V/cell"),
        ("Charge at 1 A until any cell > 4.2 V", {"pack": {"series": 4}}, "needs each cell's voltage"),
        ("Charge at 1 A until 45 °C", {}, "needs a temperature"),
        ("Charge at 1 A for 1 s", {"instruments": {"supply": None}}, "needs a supply"),
        ("Charge at 1 A until 50 % of last capacity", {}, "no capacity has been measured"),
        ("Repeat until capacity < 1 Ah:\n  Rest for 1 s", {}, "never measures a capacity"),
        ("Follow nothing.csv", {}, "nothing.csv cannot be read"),
    ],
)
def test_a_sequence_that_does_not_fit_the_bench(tmp_path, text, tables, message):
    with pytest.raises(InputError, match=f"test.seq, line 2: .*{message}"):
        load_test(
            str(write_sequence(tmp_path, f"Rest for 1 s\n{text}")), str(write_bench(tmp_path, **tables))
        )


@pytest.mark.parametrize(
    "content",
    [
        "time,current\n0,-1.5\n2.5,2\n4,0",
        "My drive cycle\n\nTime [s]\tCurrent [mA]\tRemark\n10\t-1500\tx\n\n12,5\t2000\n14\t0\n",
        '"Time/ms";"I/A"\n0;-1,500\n2500;7\n2500;2,0\n4000;0\n;\n',
        "# t (s), I (A)\n0, -1.5\n2.5, 2\n4, 0",
    ],
)
def test_profiles_however_they_were_exported(tmp_path, content):
    profile = read_profile(Text(tmp_path, content))
    assert (profile.times_s, profile.values) == ((0, 2.5, 4), (-1.5, 2))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1\n1,0", "line 1: there is no heading"),
        ("time,current\n0,1\n2,1\n1,0", "line 4: the time goes back"),
        ("time,current\n0,1,5\n1,0", "line 2: .*semicolons"),
        ("time;current\n0;1,500\n1;0", "line 2: .*two things"),
        ("time,current\n#VALUE!,1\n1,0\n2,0", "line 2: .*not a number"),
        ("time,current\n0,\n1,0", "missing in 1 row .line 2"),
        ("time,current,power\n0,1,1\n1,0,0", "line 1: .*more than one"),
        ("time,current (V)\n0,1\n1,0", "line 1: the unit"),
    ],
)
def test_bad_profiles(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_profile(Text(tmp_path, content))


def test_step_edits_keep_comments_and_move_whole_repeats():
    text = "Rest for 1 s  # first\nRepeat 2 times:\n    # inner\n    Rest for 2 s\nRest for 3 s\n"
    moved = edits.move(text, 1, 1)
    assert moved == edits.Edit(
        "Repeat 2 times:\n    # inner\n    Rest for 2 s\nRest for 1 s  # first\nRest for 3 s\n", 4
    )
    assert edits.move(moved.text, 4, -1) == edits.Edit(text, 1)
    assert edits.move(text, 4, 1).text == text
    assert edits.remove(text, 2).text == "Rest for 1 s  # first\n# inner\nRest for 2 s\nRest for 3 s\n"
    assert edits.shift(text, 5, 1).text.endswith("    Rest for 2 s\n    Rest for 3 s\n")
    assert edits.insert_after(text, 2, "Pause").text.split("\n")[2] == "    Pause"
    assert edits.replace_code(text, 1, "Pause").text.startswith("Pause  # first\n")
