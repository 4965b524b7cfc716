import os

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.live import Mosquitto, start_dvoc
from tests.support import PATIENCE_S, free_port, is_listening, program, wait_for

expect.set_options(timeout=1000 * PATIENCE_S)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Chromium drops its requests when Docker adds an interface, so the two take turns."""
    for item in items:
        if "browser" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("docker"))
            item.add_marker(pytest.mark.slow)


# Playwright keeps an event loop running, which other modules' tests must not inherit.
@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"))


@pytest.fixture
def page(browser):
    """A laptop's window. The page may raise no error, and may ask nothing of another host."""
    with browser.new_context(viewport={"width": 1280, "height": 720}) as context:
        context.set_default_timeout(1000 * PATIENCE_S)
        page, errors, requests = context.new_page(), [], []
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("request", lambda request: requests.append(request.url))
        yield page
    assert errors == []
    assert [url for url in requests if not url.startswith("http://127.0.0.1:")] == []


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def start_console(tmp_path, mosquitto):
    """`dvoc console` with a broker and no grid."""

    def start(scenario="three-inverter", port=None, **environment):
        port = port or free_port()
        arguments = ["console", scenario, "--port", port, "--broker", mosquitto.url]
        process = start_dvoc(tmp_path, *arguments, env=os.environ | environment)
        process.port, process.url = port, f"http://127.0.0.1:{port}/"
        wait_for(lambda: is_listening(port) or process.popen.poll() is not None, "the console")
        return process

    return start
