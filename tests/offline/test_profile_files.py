"""Profiles: their rows in time, their CSV files, and how those travel with a scenario."""

import math
import pickle
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
import tomli_w
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from dvoc import InputError
from dvoc.profiles import table as csv_table
from dvoc.scenario import files
from dvoc.scenario.files import read_scenario, scenario_path, scenario_text, skim_scenario
from dvoc.scenario.profiles import Profile
from dvoc_testbed.compose.project import write_project
from tests.support import run_dvoc

GRID = scenario_path("three-inverter").read_text(encoding="utf-8")
PLAIN = "time_s,load,sun\n0,1,0\n900,2,0.5\n1800,4,0.25\n"
DAY_S = 86_400


@pytest.fixture
def write(tmp_path):
    def write(content, **keys):
        (tmp_path / "data").mkdir(exist_ok=True)
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "data/a day.csv").write_bytes(data)
        keys = {"name": "day", "file": "data/a day.csv"} | keys
        path = tmp_path / "grid.toml"
        path.write_text(f"{GRID}\n[[profiles]]\n{tomli_w.dumps(keys)}", encoding="utf-8")
        return path

    return write


def rows(path):
    return [list(column) for column in read_scenario(path).profiles[0].rows()]


def table(times, values=None, separator=";"):
    pairs = zip(["time", *times], ["load", *(values or range(len(times)))], strict=True)
    return "".join(f"{time}{separator}{value}\n" for time, value in pairs)


@pytest.mark.parametrize(
    "times",
    [
        "0|900|1800",
        "1718967600000|1718968500000|1718969400000",
        "23:45|00:00|00:15",
        "23:45:00|24:00:00|24:15:00",
        "11:45 AM|12:00 PM|12:15 PM",
        "11:45 p.m.|12:00 a.m.|12:15\u202fa.m.",
        "00:00-00:15|00:15-00:30|00:30-00:45",
        "2024-02-29T23:45:00Z|2024-03-01T00:00:00Z|2024-03-01T00:15:00.000Z",
        "2024-03-31 01:45+01:00|2024-03-31 03:00+02:00|2024-03-31 03:15+0200",
        "2024-11-03 01:45 -0400|2024-11-03 01:00 -0500|2024-11-03 01:15 -0500",
        "27.10.2024 02:45 CEST|27.10.2024 02:00 CET|27.10.2024 02:15 CET",
        "1.2.24 23:45|1.2.24 24:00|2.2.24 0:15",
        "31/01/2024 23:45|01/02/2024 00:00|01/02/2024 00:15",
        "1/31/24 11:45 PM|2/1/24 12:00 AM|2/1/24 12:15 AM",
        "01/02/2024 23:45|02/02/2024 00:00|02/02/2024 00:15",
        "01/02/2024 23:45|01/03/2024 00:00|01/03/2024 00:15",
        "01/02/2024 10:00|01/02/2024 10:15|01/02/2024 10:30",
        "31-Jan-24 23:45|1-Feb-24|1-Feb-24 00:15",
        "Wed, Jan 31, 2024 11:45 PM|Thu, Feb 1, 2024 12 AM|Thu, Feb 1, 2024 12:15 AM",
        "20240131:2345|20240201:0000|20240201:0015",
        "202401312345|202402010000|202402010015",
        "1.2.2024 0:00 - 1.2.2024 0:15|1.2.2024 0:15 - 1.2.2024 0:30|1.2.2024 0:30 - 1.2.2024 0:45",
    ],
)
def test_times_a_quarter_of_an_hour_apart(write, times):
    assert rows(write(table(times.split("|")))) == [[0, 900, 1800], [0, 1, 2]]


@pytest.mark.parametrize(
    "cells",
    [
        "0.5|-1234.5|2000",
        "0,5|-1234,5|2e3",
        "0,5|-1.234,5|2.000",
        "0.5|(1,234.50)|2,000",
        "0,5|−1\xa0234,5|2 000",
        "0.5 kW|-1'234.5 kW|2'000 kW",
        "50%|-123450%|200000%",
    ],
)
def test_numbers(write, cells):
    assert rows(write(table([0, 1, 2], cells.split("|"))))[1] == [0.5, -1234.5, 2000]


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nZähler;4711\nVon;01.02.2024\n\nDatum;Uhrzeit;kW;Status\n"
        "01.02.2024;00:00;1,5;W\n01.02.2024;00:15;2;W\n\n;;;\nSumme;;3,5\n",
        'Export, 2024\r\nTime\tLoad\r\nmin\tkW\r\n"0"\t"1,5"\r\n"15"\t"2"',
        "# From, to\nfrom,to,kW,\n00:00,00:15,1.5,\n# Checked\nfrom,to,kW,\n00:15,00:30,2,\n",
        ",time_h,load\n0,1,1.5\n1,1.25,2\n",
        ",0\n2024-01-01 00:00:00,1.5\n2024-01-01 00:15:00,2\n",
        "load,timestamp\n1.5,2024-01-01 00:00\n2,2024-01-01 00:15\n",
        "0   1.5\n900 2\n",
        "Load per hour;Kitchen\ntime;load\n0;1,5\n900;2\n",
    ],
)
def test_layouts(write, text):
    assert rows(write(text)) == [[0, 900], [1.5, 2]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(write, encoding):
    text = "Zeit;Kälte;Wärme\r\n0;1;2\r\n5;3;4\r\n"
    assert rows(write(text.encode(encoding), column="wärme")) == [[0, 5], [2, 4]]


@pytest.mark.parametrize("step_s", [900, 3600])
@pytest.mark.parametrize("lag_s", [0, 1], ids=["starts", "ends"])
@pytest.mark.parametrize("day", [(3, 30), (10, 26)])
def test_local_times_through_a_change_of_the_clocks(write, day, lag_s, step_s):
    start, zone = datetime(2024, *day, 20, tzinfo=UTC), ZoneInfo("Europe/Berlin")
    seconds = list(range(0, 12 * 3600, step_s))
    moments = ((start + timedelta(0, x - lag_s)).astimezone(zone) for x in seconds)
    text = table([f"{x + timedelta(0, lag_s):%d.%m.%Y %H:%M}" for x in moments])
    assert rows(write(text, time_zone="Europe/Berlin"))[0] == seconds
    with pytest.raises(InputError, match=r"row \d+: .*time_zone"):
        read_scenario(write(text))


DAILY = table(["01/02/2023", "02/02/2023", "03/02/2023"])
GAP = table(["10:00", "10:15", "10:45", "11:00"])


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        (DAILY, {"date_order": "dmy"}, [[0, DAY_S, 2 * DAY_S], [0, 1, 2]]),
        (DAILY, {"date_order": "MDY"}, [[0, 31 * DAY_S, 59 * DAY_S], [0, 1, 2]]),
        (GAP, {"max_gap_s": 1800}, [[0, 900, 2700, 3600], [0, 1, 2, 3]]),
        (table([0], ["1,234"]), {"decimal": ","}, [[0], [1.234]]),
        (table([0], ["1,234"]), {"decimal": "."}, [[0], [1234]]),
        (table([0], ["1.234"], ","), {}, [[0], [1.234]]),
        (table(["0:00", "6:00", "18:00"]), {}, [[0, 21_600, 64_800], [0, 1, 2]]),
        (table([5, 6, 7, 60]), {}, [[0, 1, 2, 55], [0, 1, 2, 3]]),
    ],
)
def test_doubts_are_settled(write, text, keys, expected):
    assert rows(write(text, **keys)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DAILY, 'row 3: "02/02/2023" is an ambiguous date; give date_order = "dmy" or "mdy"'),
        (table(["13/01/2024", "01/14/2024"]), 'row 3: "01/14/2024" is not a date'),
        (table(["2023-02-28", "2023-02-29"]), 'row 3: "2023-02-29" is not a date'),
        (f"Title\n\n{GAP}", 'row 6: "10:45" follows "10:15" after a gap of 1800 s'),
        (table([*range(10), 11]), 'row 12: "11" follows "9" after a gap'),
        (table([0, 1, 2], ["", 1, 2]), 'row 2: "" is a gap'),
        (table([0, 1, 2], [0, 1, "NaN"]), 'row 4: "NaN" is a gap'),
        (table(["12:30", "12:45", "1:00"]), "row 4: .* backwards"),
        (table([0, 2, 2]), "row 4: .* same time"),
        (table(["1o:00", "10:15", "10:30"]), 'row 2: "1o:00" is not a time'),
        (table(["10:00", "", "10:30"]), 'row 3: "" is not a clock time'),
        (table(["2024-01-01 10:00Z", "2024-01-01 11:00"]), "row 3: .* offset"),
        (table([45292, 45292.25]), "row 2: .* count of days"),
        (table([0, 1], [5, "1.234"]), "row 3: .* give decimal"),
        (table([0, 1], ["0.5", "1,5"]), "row 3: .* with a decimal point"),
        (table([0, 1], ["900 W", "1.1 kW"]), 'row 3: .* in "W"'),
        (table([0, 1], [1, 1e10]), "row 3: .* limit"),
        (table([0, 1, 2], [1, 2, "2,5"], ","), "row 4: 3 cells under 2 columns"),
        ('t,x,note\n0,1,\n1,2,"a\n2,3,\n', "row 3: a quotation mark"),
        ("t,x\n0,high\n", 'row 2: "high" is not a number'),
        (PLAIN, "it has 2 columns .* choose from load, sun"),
        ("", "it is empty"),
    ],
)
def test_a_bad_file_is_named_with_its_row(write, text, message):
    with pytest.raises(InputError, match=rf"toml: profiles\[0\].file: .*a day.csv: {message}"):
        read_scenario(write(text))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"column": "lod"}, 'no column "lod"; did you mean "load"'),
        ({"column": "time_s"}, "holds the times"),
        ({"file": "data/day.csv"}, r'\].file: there is no file .* did you mean "a day.csv"'),
        ({"file": "data"}, "there is no file"),
        ({"file": 1}, r"\].file: must be a file's name"),
        ({"time_s": [0], "values": [1]}, "either"),
        ({"time_zone": "Europe/Berlim"}, r'\].time_zone: .* did you mean "Europe/Berlin"'),
    ],
)
def test_bad_keys(write, keys, message):
    with pytest.raises(InputError, match=message):
        read_scenario(write(PLAIN, **keys))


def test_the_limit_of_rows(write, monkeypatch):
    monkeypatch.setattr(csv_table, "MAX_PROFILE_ROWS", 2)
    with pytest.raises(InputError, match="more rows than the limit of 2"):
        read_scenario(write(PLAIN, column="load"))


@pytest.mark.parametrize(
    ("times", "period_s"),
    [
        (range(0, DAY_S, 900), DAY_S),
        (range(0, DAY_S + 1, 900), DAY_S),
        (range(0, 7 * DAY_S, 3600), 7 * DAY_S),
        ([0, 6 * 3600, 18 * 3600, 20 * 3600], DAY_S),
        ([0, 10, 30], 30),
    ],
)
def test_the_period_of_a_repeat(times, period_s):
    profile = Profile(name="a", time_s=list(times), values=list(range(len(times))), repeat=True)
    value, _, until_s = profile.segment(3 * period_s + times[1] / 2)
    assert (value, until_s) == pytest.approx((0.5, 3 * period_s + times[1]), rel=1e-12)


def test_the_last_value_holds_or_leads_to_the_first():
    keys = {"name": "a", "time_s": [0, 64_800], "values": [1, 4], "scale": 2}
    assert Profile(**keys).segment(75_600) == (8, 0, math.inf)
    assert Profile(**keys, repeat=True).segment(75_600) == pytest.approx((5, -6 / 21_600, DAY_S))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.lists(st.integers(-99, 999), min_size=2, max_size=4, unique=True),
    st.sampled_from([0.001, 0.1, 1 / 3, 86.4]),
    st.floats(0, 1e8),
)
def test_each_segment_ends_later_than_it_begins(ticks, unit_s, from_s):
    times, values = [x * unit_s for x in sorted(ticks)], list(range(len(ticks)))
    profile = Profile(name="a", time_s=times, values=values, repeat=True)
    time_s = 0.0
    for _ in range(12):
        value, _, until_s = profile.segment(from_s + time_s)
        assert time_s < until_s - from_s < math.inf
        assert 0 <= value <= values[-1]
        time_s = until_s - from_s


def test_the_fingerprint_covers_the_data_and_not_its_place(write, tmp_path):
    first = read_scenario(write(PLAIN, column="load"))
    shutil.copy(tmp_path / "data/a day.csv", tmp_path / "b.csv")
    moved = skim_scenario(write(PLAIN, column="load", file="b.csv"))
    edited = read_scenario(write(PLAIN.replace(",4,", ",5,"), column="load"))
    assert first.fingerprint() == moved.fingerprint() != edited.fingerprint()
    assert pickle.loads(pickle.dumps(first)).profile("day", 1800).value == 4


def test_a_role_neither_parses_a_file_that_it_does_not_use_nor_imports_numpy(write):
    program = (
        "import sys; from dvoc.scenario.files import skim_scenario;"
        "grid = skim_scenario(sys.argv[1]); grid.fingerprint();"
        "print('dvoc.profiles.columns' in sys.modules, grid.profile('day', 450).value,"
        "'numpy' in sys.modules)"
    )
    command = [sys.executable, "-c", program, write(PLAIN, column="load")]
    assert subprocess.check_output(command, text=True).split() == ["False", "1.5", "False"]


def test_a_scenario_as_text_needs_no_other_file(write, tmp_path):
    grid = read_scenario(write(table(["0:00", "18:00"], [1, 4]), repeat=True, max_gap_s=1e5))
    shutil.rmtree(tmp_path / "data")
    (tmp_path / "copy.toml").write_text(scenario_text(grid), encoding="utf-8")
    assert read_scenario(tmp_path / "copy.toml").profile("day", 75_600).value == 2.5


def test_a_built_in_scenario_with_a_file_can_be_printed(write, tmp_path, monkeypatch):
    write(PLAIN, column="sun")
    monkeypatch.setattr(files, "_BUILT_IN", tmp_path)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/mine.toml").write_text(files.standalone_text("grid"), encoding="utf-8")
    assert rows("grid") == rows(tmp_path / "mine/mine.toml") == [[0, 900, 1800], [0, 0.5, 0.25]]


def test_a_compose_folder_carries_its_profiles(write, tmp_path):
    path, folder = write(PLAIN.encode("utf-16"), column="load"), tmp_path / "stack"
    grid = read_scenario(path)
    write_project(grid, str(path), folder, swarm=False, force=False)
    shutil.rmtree(tmp_path / "data")
    emulator = yaml.safe_load((folder / "docker-compose.yml").read_text())["services"]["emulator"]
    (tmp_path / "container/scenario").mkdir(parents=True)
    for origin, target, *_ in (mount.split(":") for mount in emulator["volumes"]):
        if origin.startswith("./"):
            shutil.copy(folder / origin, f"{tmp_path}/container{target}")
    carried = read_scenario(f"{tmp_path}/container{emulator['environment']['DVOC_SCENARIO']}")
    assert carried.fingerprint() == grid.fingerprint()


def test_a_replay_carries_its_profiles(write, tmp_path):
    path = write(PLAIN, column="load")
    (tmp_path / "out").mkdir()
    ports = "--metrics-port", 0, "--console-port", 0
    run_dvoc("up", path, "--duration", 0.1, "--record", tmp_path / "out/run.csv", *ports)
    shutil.rmtree(tmp_path / "data")
    moved = (tmp_path / "out").rename(tmp_path / "moved")
    assert rows(moved / "run.replay.toml") == [[0, 900, 1800], [1, 2, 4]]


@pytest.mark.parametrize("command", ["simulate", "up"])
def test_a_recording_does_not_overwrite_a_profile(write, tmp_path, command):
    write(PLAIN, column="load")
    done = run_dvoc(command, "grid.toml", "--record", "data/a day.csv", status=2, cwd=tmp_path)
    assert "also uses it" in done.stderr
    assert (tmp_path / "data/a day.csv").read_text() == PLAIN
