"""The registers follow the definitions that pysunspec2 carries, whatever else lies about."""

import json

import pytest
from sunspec2 import device as sunspec

from agents.modbus.points import points_of
from tests.modbus.bench import Bench

SHORT_MODEL = json.dumps({"group": {"points": [{"name": "ID", "type": "uint16", "size": 1}]}})


def registers(bench):
    """Those of a battery, and of a meter."""
    return [bench.gateway.read(unit, 40000, count) for unit, count in ((1, 549), (7, 303))]


@pytest.fixture
def nothing_cached():
    def forget():
        points_of.cache_clear()
        sunspec.clear_model_defs_cache()

    yield forget
    forget()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("model_1.json", '{"weights": [1, 2]}'),
        ("model_203.json", SHORT_MODEL),
        ("json/model_704.json", "not JSON"),
        ("smdx/smdx_00103.xml", "<"),
        ("smdx_00802.xml", "<sunSpecModels/>"),
        ("json", "a file, where pysunspec2 expects a folder"),
    ],
)
def test_a_stray_file_changes_no_register(name, text, tmp_path, monkeypatch, nothing_cached):
    expected = registers(Bench())
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    nothing_cached()
    assert registers(Bench()) == expected


def test_a_clients_search_path_is_neither_used_nor_changed(tmp_path, monkeypatch, nothing_cached):
    expected = registers(Bench())
    monkeypatch.setattr(sunspec, "model_defs_path", [str(tmp_path)])
    nothing_cached()
    assert registers(Bench()) == expected
    assert sunspec.get_model_defs_path() == [str(tmp_path)]
