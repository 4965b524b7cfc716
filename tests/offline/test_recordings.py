"""Recordings and replay files: written, damaged, passed through a spreadsheet, and read."""

import re
import resource
from contextlib import closing

import numpy as np
import pytest

import dvoc
from dvoc.analysis.preparation import prepare
from dvoc.offline.simulator import OfflineRun
from dvoc.recording.replay import ReplayFile
from dvoc.recording.writer import RecordingFile
from dvoc.scenario.events import Close, Open, Set
from tests.offline.grids import event, pair, simulate

RECORDING = simulate(pair(events=[event(0.02, "set", "a", p=-0.5)]), 0.05)


@pytest.fixture
def path(tmp_path):
    with closing(RecordingFile(tmp_path / "run.csv")) as file:
        file.write(RECORDING)
    return tmp_path / "run.csv"


def test_the_file_has_the_documented_columns_and_ten_digits(path):
    header, *rows = path.read_text().splitlines()
    assert header == "time_s,a.v,a.angle_rad,a.f_hz,a.p,a.q,a.i,b.v,b.angle_rad,b.f_hz,b.p,b.q,b.i"
    assert [row.partition(",")[0] for row in rows] == ["0", "0.01", "0.02", "0.03", "0.04", "0.05"]
    table = np.loadtxt(rows, delimiter=",")
    assert table[:, 1:] == pytest.approx(RECORDING.readings.reshape(6, -1), rel=1e-10, abs=0)


def european(text):
    return text.replace(",", ";").replace(".", ",").replace("a,", "a.").replace("b,", "b.")


def each_line(change):
    return lambda text: "".join(change(row) + "\n" for row in text.splitlines())


SPREADSHEETS = {
    "as written": str,
    "semicolons and decimal commas": european,
    "with CRLF and a mark": lambda text: european(text).replace("\n", "\r\n").encode("utf-8-sig"),
    "a point before an exponent": lambda text: european(text).replace("\n0,03", "\n3.0e-2"),
    "a sep line": lambda text: "sep=;\n" + european(text),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "quoted decimal commas": lambda text: each_line(lambda row: f'"{row}"')(european(text)).replace(
        ";", '","'
    ),
    "empty rows and columns": lambda text: each_line(lambda row: row + ",,")(text + ",,,\n\n"),
    "a column of notes": lambda text: each_line(lambda row: "note," + row)(text),
    "a title": lambda text: "Run of Monday, second try\n\n" + text,
    "no last line end": str.rstrip,
}


@pytest.mark.parametrize("change", SPREADSHEETS.values(), ids=SPREADSHEETS)
def test_a_recording_reads_the_same_after_a_spreadsheet(path, change):
    content = change(path.read_text())
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    again = dvoc.read_recording(path)
    assert again.inverters == ("a", "b")
    assert np.array_equal(again.time_s, RECORDING.time_s)
    assert again.readings == pytest.approx(RECORDING.readings, rel=1e-10)
    assert again.warnings == ()


DAMAGE = {
    "both points and commas": lambda text: european(text).replace("\n0,03", "\n1.000,03"),
    "a.v: no run records 1.2e+06 pu": lambda text: re.sub(r"(?<=\n0,)[^,]*", "1200000", text),
    "part cells by semicolons": lambda text: european(text).replace(";", ","),
    'line 5, time_s: "#VALUE!" is not a finite': lambda text: text.replace("\n0.03", "\n#VALUE!"),
    'line 5, time_s: "nan" is not a finite': lambda text: text.replace("\n0.03", "\nnan"),
    "time_s: it runs backwards after 0.02 s": lambda text: text.replace("\n0.03", "\n0"),
    'column "b.q" is missing': lambda text: text.replace("b.q", "other"),
    'column "b.p" appears twice': lambda text: text.replace("b.q", "b.p"),
    "no column time_s": lambda text: "",
    "it has no rows": lambda text: text.partition("\n")[0],
}


@pytest.mark.parametrize(("cause", "change"), DAMAGE.items(), ids=DAMAGE)
def test_what_is_ambiguous_or_damaged_is_refused_with_its_cause(path, cause, change):
    path.write_text(change(path.read_text()))
    with pytest.raises(dvoc.InputError, match=rf"run\.csv: .*{re.escape(cause)}"):
        dvoc.read_recording(path)


@pytest.mark.parametrize("lost", range(30, 46, 3))
def test_a_recording_cut_in_mid_row_keeps_its_whole_rows(path, lost):
    path.write_text(path.read_text()[:-lost])
    again = dvoc.read_recording(path)
    assert again.readings == pytest.approx(RECORDING.readings[:-1])
    assert again.warnings == ("line 7 is cut short, and is left out",)


def test_a_recording_cut_inside_its_last_number_is_read(path):
    path.write_text(path.read_text().rstrip() + "e-")
    assert len(dvoc.read_recording(path).time_s) == len(RECORDING.time_s) - 1


def test_a_full_disk_is_reported_and_leaves_whole_rows(path):
    whole, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with closing(RecordingFile(path)) as file:
        file.write(RECORDING)
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) + 100, limits[1]))
        try:
            with pytest.raises(dvoc.RunError, match=r"run\.csv: cannot write"):
                file.write(RECORDING)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert path.read_bytes() == whole
        file.write(RECORDING)
    assert path.read_bytes() == whole + whole.partition(b"\n")[2]


def test_an_unknown_column_suggests_the_near_one():
    with pytest.raises(KeyError, match=r'did you mean "a\.f_hz"'):
        RECORDING["a.fhz"]


def test_a_replay_repeats_a_run_that_no_scenario_would_be_allowed(tmp_path):
    motor = {"name": "motor", "bus": "middle", "p": 0.5, "model": "power"}
    spare = {"name": "spare", "bus": "middle", "p": 0.5, "model": "power", "closed": False}
    prepared = prepare(dvoc.parse_scenario(pair(loads=[motor, spare])))
    happened = [
        Set(at_s=0.01, target="motor", p=3),
        Open(at_s=0.02, target="b", cause="no answer for 0.5 s"),
        Close(at_s=0.03, target="spare"),
        Set(at_s=0.04, target="a", p=0.9, q=0.9),
        Close(at_s=0.05, target="b"),
    ]
    run = OfflineRun(prepared, 0.1, 0.002)
    for each in happened:
        run.plant.schedule(each)
    original = run.recording()

    path = tmp_path / "run.replay.toml"
    with closing(ReplayFile(path, prepared.scenario, 0.002)) as file:
        file.write(happened[:2], 0.025)
        assert dvoc.load_scenario(path).run.duration_s == 0.025
        file.write(happened[2:], 0.1)
    assert np.array_equal(dvoc.simulate(path).readings, original.readings)

    path.write_text(path.read_text().replace("replay = true", "").replace("q = 0.9", ""))
    with pytest.raises(dvoc.InputError, match="cannot supply load"):
        dvoc.load_scenario(path)
