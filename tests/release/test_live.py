"""What a live grid shows and takes."""

import json
import tomllib

import pytest

from tests.release.stored import assert_has_shape, assert_keeps, read_json, shape
from tests.release.tour import take_tour

pytestmark = pytest.mark.xdist_group("release")


@pytest.fixture(scope="module")
def seen(tmp_path_factory, release):
    return take_tour(release, tmp_path_factory.mktemp("tour"))


def public(messages):
    return [
        x for x in messages if x.payload and x.topic.split("/")[2] not in ("internal", "command")
    ]


def test_topics_and_their_keys(seen):
    shapes = (shape(x.topic, json.loads(x.payload)) for x in public(seen.messages))
    assert_keeps(seen.release, "payloads", set().union(*shapes))


def test_what_is_retained(seen):
    retained = {x.topic for x in public(seen.late_messages) if x.retain}
    topics = {x.topic for x in public(seen.late_messages)}
    assert_keeps(
        seen.release, "topics", {f"{x} is {'not ' * (x not in retained)}retained" for x in topics}
    )


def test_metrics(seen):
    assert_keeps(seen.release, "metrics", seen.metrics)


def test_http_routes(seen):
    assert_keeps(seen.release, "http", seen.http)


def test_status_prints_its_json(seen):
    assert_keeps(seen.release, "status", shape("status", seen.status))


def test_the_summary_has_its_keys(seen):
    stored = read_json(seen.release / "live/summary.json")
    assert_has_shape(read_json(seen.folder / "summary.json"), stored)


def test_exit_statuses(seen):
    assert (set(seen.statuses), seen.refusal, seen.exit_status) == ({0}, 1, 0)


def test_the_health_file_is_touched(seen):
    assert (seen.folder / "health").exists()


def test_commands_do_what_they_did(seen):
    def commanded(folder):
        """Without the trip, and the times, which depend on the machine."""
        events = tomllib.loads((folder / "run.replay.toml").read_text())["events"]
        return [x for x in events if x["target"] != "solar" or x["type"] not in ("open", "close")]

    commands = read_json(seen.release / "live/commands.json")
    assert [(x["id"], x["ok"]) for x in seen.replies] == [(x["id"], True) for x in commands]
    for today, stored in zip(commanded(seen.folder), commanded(seen.release / "live"), strict=True):
        del stored["at_s"]
        assert {key: today.get(key) for key in stored} == pytest.approx(stored, abs=1e-7)
