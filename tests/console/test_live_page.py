"""The page in Chromium, against a live grid."""

import re

import pytest
from playwright.sync_api import expect

from tests.console.commanding import press, submit
from tests.live import Grid
from tests.support import run_dvoc, wait_for

ETA, NOMINAL_HZ = 0.0015, 50
LOAD = '[[loads]]\nname = "town"\nbus = "inv2"\np = 0.3\nclosed = false\n'
STALE = re.compile("stale")


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    """The paper's grid with no events, and a load to switch on."""
    path = tmp_path_factory.mktemp("scenario") / "grid.toml"
    path.write_text(run_dvoc("scenarios", "three-inverter").stdout.split("[[events]]")[0] + LOAD)
    return path


@pytest.fixture
def grid(tmp_path, scenario, mosquitto, page):
    with Grid(tmp_path, scenario, "--broker", mosquitto.url) as grid:
        grid.client.pid_of("console")
        grid.client.state(lambda now: now["inverters"]["inv1"]["v"] > 0.999, "the black start")
        page.goto(grid.console_url)
        expect(page.locator("#link")).to_have_text("Live")
        yield grid


def number(text):
    return float(text.replace("−", "-"))


def reads(page, quantity, expected, within):
    """Wait until the table's column shows these values."""
    cells = page.locator(f"#readings [data-quantity={quantity}]")
    wait_for(
        lambda: (
            [number(text) for text in cells.all_text_contents()]
            == pytest.approx(expected, abs=within)
        ),
        f"{quantity} to read {expected}",
    )


def test_a_set_point_typed_on_the_keyboard_gives_the_droop_response(page, grid):
    page.get_by_role("button", name="inv1", exact=True).press("ArrowDown")
    expect(page.locator("#target")).to_have_value("inverter inv2")
    box = page.get_by_role("textbox", name="p, pu")
    box.press_sequentially("600MW")
    submit(page, lambda: box.press("Enter"))
    expect(page.locator("#answer")).to_contain_text("Applied at")

    # With no load, equal inverters each give up a third of the 0.6 pu, and speed up by η times it.
    reads(page, "p", [-0.2, 0.4, -0.2], within=0.01)
    reads(page, "f_hz", [NOMINAL_HZ * (1 + ETA * 0.2)] * 3, within=0.0011)
    expect(page.locator("#field-p")).to_have_attribute("placeholder", "0.6000")

    # The scope holds the step itself. Before p can move, f jumps by η·Δp*·sin κ, with x/r = 10.
    grid.client.state_after(1.6)
    page.locator("#log").get_by_role("button", name="set inv2").click()
    expect(page.locator("#pause")).to_have_text("Resume")
    chart = page.locator(".chart[data-quantity=f_hz]")
    box = chart.locator(".u-over").bounding_box()
    samples = {}
    for pixel in range(-3, 6):
        page.mouse.move(box["x"] + box["width"] / 4 + pixel, box["y"] + 20)
        reading = re.fullmatch(r"inv2 at (\S+) s: (\S+)", chart.locator(".value").text_content())
        samples[number(reading[1])] = number(reading[2]) - NOMINAL_HZ
    times = sorted(samples)
    assert (times[-1] - times[0]) / (len(times) - 1) <= 0.01 + 1e-9
    assert samples[times[0]] == 0
    jump_hz = NOMINAL_HZ * ETA * 0.6 * 0.995
    assert 0.75 * jump_hz < max(samples.values()) <= jump_hz + 1e-4

    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 3 / 4 + 5, box["y"] + 20, steps=3)
    page.mouse.up()
    assert number(page.text_content("#span").removesuffix(" s")) == pytest.approx(1, abs=0.03)
    page.get_by_role("button", name="Resume").click()
    expect(page.locator("#pause")).to_have_text("Pause")
    assert number(page.text_content("#span").removesuffix(" s")) >= 5


def test_breakers_loads_faults_and_refusals(page, grid):
    answer, target = page.locator("#answer"), page.get_by_label("Part of the grid")

    page.get_by_role("textbox", name="v, pu").fill("7")
    press(page, "Apply")
    expect(answer).to_contain_text("Refused")
    expect(answer).to_contain_text(grid.client.ask(target="inv1", v=7)["error"])

    page.get_by_role("textbox", name="v, pu").fill("1.02")
    press(page, "Preview")
    expect(answer).to_contain_text("Would be accepted")
    assert grid.client.state()["inverters"]["inv1"]["setpoint"]["v"] == 1

    line = page.locator('[data-part="line inv1-inv2"]')
    line.locator(".breaker").click()
    press(page, "Open breaker")
    expect(line).to_have_class(re.compile(r"\bopen\b"))
    assert not grid.client.state()["lines"]["inv1-inv2"]["connected"]

    target.select_option("load town")
    page.get_by_role("textbox", name="p, pu").fill("0.6")
    press(page, "Apply")
    expect(answer).to_contain_text(re.compile("Applied.*set town"))
    press(page, "Close breaker")
    reads(page, "f_hz", [NOMINAL_HZ * (1 - ETA * 0.2)] * 3, within=0.0011)
    # With the direct line open, all of inv1's share goes by way of inv3.
    expect(page.locator('[data-part="line inv1-inv3"] .figure')).to_have_text("0.20")

    press(page, "Rebalance")
    reads(page, "f_hz", [NOMINAL_HZ] * 3, within=0)
    expect(page.locator("#certificate")).to_contain_text(re.compile("stable", re.IGNORECASE))

    target.select_option("bus inv3")
    page.get_by_role("textbox", name="Fault r").fill("5")
    page.get_by_role("textbox", name="Duration").fill("600")
    press(page, "Apply fault")
    expect(page.locator('[data-part="bus inv3"] .bolt')).to_be_visible()
    expect(page.locator("#log")).to_contain_text("fault at inv3")


def test_a_scheduled_command_is_listed_until_it_is_cancelled(page, grid):
    assert grid.client.ask(id=7, target="inv2", p=0.5, at_s=1e4)["ok"]
    expect(page.locator("#scheduled")).to_contain_text("set inv2 p=0.5")
    press(page, "Cancel set inv2")
    expect(page.locator("#log")).to_contain_text("cancelled set inv2")
    expect(page.locator("#scheduled")).to_be_hidden()


def test_it_looks_stale_without_the_broker_and_recovers(page, grid, mosquitto):
    mosquitto.stop()
    expect(page.locator("#link")).to_have_text("No broker")
    expect(page.locator("body")).to_have_class(STALE)
    press(page, "Rebalance")
    expect(page.locator("#answer")).to_contain_text("not sent")

    mosquitto.start()
    expect(page.locator("#link")).to_have_text("Live")
    expect(page.locator("body")).not_to_have_class(STALE)
    grid.client.ready()
    page.get_by_role("textbox", name="p, pu").fill("0.3")
    press(page, "Apply")
    reads(page, "p", [0.2, -0.1, -0.1], within=0.01)

    grid.client.ask(type="open", target="inv3")
    expect(page.locator("[data-unit=inv3]")).to_contain_text("open")
