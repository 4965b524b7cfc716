"""The names by which plain functions ask for `intrinsics`. Most exist only in compiled code."""

import time
from collections.abc import Callable
from typing import Any

from dvoc.compiler.jit import compiled_as


@compiled_as("monotonic")
def monotonic() -> float:
    return time.monotonic()


def by_address(predicate: Callable[..., bool]) -> Callable[..., bool]:
    """It takes an address first, which `compile_for` gave for just such arguments.

    So compiled code calls the one copy, and does not compile it again.
    """

    @compiled_as("ask")
    def ask(_: int, *arguments: Any) -> bool:
        return predicate(*arguments)

    return ask


def _compiled_only(name: str) -> Any:
    def refuse(*_: object) -> None:
        raise NotImplementedError(f"{name} exists only in compiled code")

    return compiled_as(name)(refuse)


acquire, release, fence = map(_compiled_only, ("acquire", "release", "fence"))
load_real, store_real, call = map(_compiled_only, ("load_real", "store_real", "call"))
sched_yield, usleep = map(_compiled_only, ("sched_yield", "usleep"))
poll, send, recv = map(_compiled_only, ("poll", "send", "recv"))
borrowed = _compiled_only("borrowed")
"""Tuples of arrays that the caller keeps alive. Counting references would cost most of a step."""
