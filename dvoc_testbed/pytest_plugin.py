"""The `microgrid` fixture. Any pytest installed beside us imports this, so it is light."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest

import dvoc_testbed


@pytest.fixture
def microgrid() -> Iterator[Callable[..., "dvoc_testbed.LiveGrid"]]:
    """`dvoc_testbed.start`, for grids that stop with the test. A failed test shows their logs."""
    with ExitStack() as stack:

        def start(*arguments: Any, **options: Any) -> "dvoc_testbed.LiveGrid":
            grid = stack.enter_context(dvoc_testbed.start(*arguments, **options))
            stack.callback(lambda: print(grid.output()))
            return grid

        yield start
