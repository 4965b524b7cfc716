"""Sending a command from the page, as an operator would: again, if a stall has held it up."""

from tests.live import tells_of_a_stall
from tests.support import resending


def submit(page, act):
    def send():
        with page.expect_response("**/command") as answered:
            act()
        return answered.value.json()

    resending(send, tells_of_a_stall)


def press(page, button):
    submit(page, page.get_by_role("button", name=button).click)
