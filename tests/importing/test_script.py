"""The part of MATLAB's language that is read. Expected values follow MATLAB's rules."""

import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dvoc import InputError
from dvoc.importing.files import import_file
from dvoc.importing.matpower import columns
from dvoc.importing.matpower.script import read_script
from dvoc.importing.matpower.tables import matpower_case
from tests.importing import small
from tests.importing.reference import PACKAGE

VALUES = {
    "[1 -2]": [[1, -2]],
    "[1 - 2]": [[-1]],
    "[1-2]": [[-1]],
    "[1 -2 + 3, (4 -1)]": [[1, 1, 3]],
    "[1 ...  more\n -2]": [[1, -2]],
    "[1, 2,; 3 4 % five\n\n]": [[1, 2], [3, 4]],
    "[1 2 # it's\n 3 4]'": [[1, 3], [2, 4]],
    "[pi (2)]": [[math.pi, 2]],
    "[50/4 -50/4 9/sqrt(4)]": [[12.5, -12.5, 4.5]],
    "[.5 1. 1e3 1D-1 +2 Inf -Inf]": [[0.5, 1, 1000, 0.1, 2, math.inf, -math.inf]],
    "-2^2": [[-4]],
    "2^-1^2": [[0.25]],
    "2^3^2": [[64]],
    "8/4/2 - 1 - 1": [[-1]],
    "1./[2 4].^2": [[0.25, 0.0625]],
    "[1:3 9:-4:1]": [[1, 2, 3, 9, 5, 1]],
    "[1 2; 3 4]; mpc.x = [mpc.x; mpc.x(end, :) * 2]": [[1, 2], [3, 4], [6, 8]],
    "[1 2; 3 4]; mpc.x(:, [2 1]) = mpc.x(:, 1:end)": [[2, 1], [4, 3]],
    "[1 2; 3 4]; mpc.x(:, 1) = [8 9]": [[8, 2], [9, 4]],
    "[1 2]; y = mpc.x; y(1, 1) = 7": [[1, 2]],
    "[1 2 3 4]; define_constants; mpc.x(1, QD) = 0": [[1, 2, 3, 0]],
    "0; [~, a, ...\n b] = idx_brch; mpc.x = [a b]": [[2, 3]],
    "1;\n%{\nmpc.x = 2;\n %{\n%}\nmpc.x = 3;\n%}\n": [[1]],
    "1; mpc.names = {'50% }'; 'it''s', \"a;b\"}; mpc.x = 2": [[2]],
    "1;\nreturn;\nend": [[1]],
}
REFUSED = {
    "mpc = scale_load(2, mpc);": "replaces the whole",
    "mpc.bus = ext2int(mpc.bus);": 'cannot call "ext2int"',
    "disp('done')": "never run as code",
    "!ls": "never run as code",
    "[a, b] = deal(1, 2);": "never run as code",
    "if 0, mpc.baseMVA = 1; end": "never run as code",
    "for k = 1:2, mpc.bus(k, 3) = 0; end": "never run as code",
    "mpc.baseMVA *= 2;": "never run as code",
    "mpc.bus(:, PD) = 0;": '"PD" has no value',
    "mpc.bus(5, 3) = 1;": "index 5 is not one of 1 to 4",
    "mpc.bus(0, 3) = 1;": "index 0",
    "mpc.bus(3) = 1;": "a row and a column",
    "mpc.bus(mpc.bus(:, 2) == 1, 3) = 0;": "expected",
    "mpc.branch(2, :) = [];": "cannot put 0×0 numbers in 1×13 places",
    "x = [1 2] * [3; 4];": "on matrices",
    "x = [1 2] + [1 2 3];": "differ in size",
    "x = sqrt(-1);": "not a real number",
    "x = [1 2i];": "expected a space or a comma",
    "x = [1.2.3];": "expected a space or a comma",
    "x = [1 2; 3];": "this row has 1 numbers",
    "x = [1 2": "ends before",
    "x = [1 2\ny = 3;": "never closed",
    "x = 'a' + 1;": "not text",
    "x = 1:1e12;": "computes over",
    "x = 1:1e4; x = x + x';": "computes over",
    "x = " + "(" * 2000: "nested too deeply",
    "%{": "never closed",
    "return; mpc.baseMVA = 1;": "after the end",
    "mpc.svc = [7 1 0.5];": "an unknown field",
    "mpc.dcline = [7 10 1 5 5];": "a DC line in service needs 17 columns",
}


@pytest.mark.parametrize("code", VALUES)
def test_values(code):
    assert read_script(f"mpc.x = {code}")["x"].data.tolist() == VALUES[code]


@pytest.mark.parametrize("code", REFUSED, ids=lambda code: code[:40])
def test_what_is_not_understood_is_refused_by_its_line(code, tmp_path):
    with pytest.raises(InputError, match=f"small.m: line 20: .*{re.escape(REFUSED[code])}"):
        small.imported(tmp_path, small.text() + code)


@pytest.mark.parametrize("function", columns.INDEX_FUNCTIONS)
def test_the_columns_are_matpowers(function):
    source = (PACKAGE / "lib" / f"{function}.m").read_text()
    numbers = dict(re.findall(r"^(\w+) += (\d+);", source, re.MULTILINE))
    returned = re.findall(r"\w+", source[source.index("[") : source.index("]")])
    expected = [(name, int(numbers[name])) for name in returned]
    assert list(columns.INDEX_FUNCTIONS[function].items()) == expected


@pytest.mark.parametrize(
    ("encoding", "comment"),
    [("utf-8-sig", "Zürich"), ("utf-16", "Zürich"), ("cp1252", "Zürich"), ("cp932", "系統、東京")],
)
def test_a_file_from_windows_is_the_same_case(encoding, comment, tmp_path):
    plain = small.imported(tmp_path)
    content = f"% {comment}\n" + small.text().replace("mpc", "grid").replace(";\n\t", "\n")
    (tmp_path / "small.m").write_text(content, encoding=encoding, newline="\r\n")
    assert import_file(tmp_path / "small.m") == plain


def test_what_has_no_part_in_the_power_flow_is_named(tmp_path):
    extra = "mpc.gencost = [2 0 0 1 5]; mpc.freq = 60; mpc.dcline = [7 10 0];"
    result = small.imported(tmp_path, small.text() + extra)
    assert result.scenario.base.frequency_hz == 60
    assert "not read, having no part in a power flow: gencost" in result.notes
    assert "DC lines out of service are dropped: line 20" in result.notes


@settings(max_examples=400)
@given(
    st.integers(0, len(small.text())),
    st.integers(0, 30),
    st.lists(st.sampled_from([*"[](){};,:'\"%=.-+*/^ \n019e", "end", "mpc.bus", "...", "NaN"])),
)
def test_a_damaged_file_is_read_or_refused(at, lost, inserted):
    content = small.text()[:at] + "".join(inserted) + small.text()[at + lost :]
    try:
        assert matpower_case(read_script(content)).power_mva > 0
    except InputError as error:
        assert re.match(r"line \d+: |not a whole MATPOWER case|\w+ row \d+: ", str(error))
