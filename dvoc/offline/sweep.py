"""One function of a scenario, over many values of its parameters, in parallel."""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager, nullcontext, suppress
from os import PathLike
from typing import Any, NamedTuple, TypeVar

from dvoc.common.errors import InputError, RunError, quoted
from dvoc.control.model import Model
from dvoc.control.registry import is_built_in, load_models, model_named
from dvoc.offline.pickling import Pickled
from dvoc.scenario.checks import located
from dvoc.scenario.files import read_scenario
from dvoc.scenario.model import Scenario
from dvoc.scenario.vary import vary

Result = TypeVar("Result")
Changes = dict[str, Any]

_MOST_SHOWN = 8
_THREAD_COUNTS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class SweepError(RunError):
    """Some values failed. `results` has every value's result, or else its exception."""

    results: list[Any]


class _Job(NamedTuple):
    function: Callable[[Scenario], Any]
    scenario: Scenario
    models: set[type[Model]]


def sweep(
    function: Callable[[Scenario], Result],
    scenario: Scenario | str | PathLike[str],
    parameter: str | Sequence[str],
    values: Iterable[Any],
    *,
    executor: Executor | None = None,
) -> list[Result]:
    """`function(vary(scenario, {parameter: value}))` for each value, in their order.

    With several parameters, each value has an entry for each. The default executor is a process
    for each core. Raises `InputError` before anything runs, or `SweepError` after all has.
    """
    if not callable(function):
        raise InputError(f"function: {quoted(function)} cannot be called")
    if not isinstance(scenario, Scenario):
        scenario = read_scenario(scenario)
    cases = _cases(parameter, values)
    job = _pickled(_Job(function, scenario, _own_models(scenario, cases)))
    with _processes(len(cases)) if executor is None else nullcontext(executor) as pool:
        futures: list[Future[Pickled]] = []
        try:
            futures.extend(pool.submit(_evaluate, job, changes) for changes in cases)
            return _results(futures, cases)
        finally:
            for future in futures if executor else ():
                future.cancel()


def _cases(parameter: str | Sequence[str], values: Iterable[Any]) -> list[Changes]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"values: must be a list, not {quoted(values)}")
    if isinstance(parameter, str):
        return [{parameter: value} for value in values]
    rows = list(values)
    for row in rows:
        if isinstance(row, str) or not hasattr(row, "__len__") or len(row) != len(parameter):
            raise InputError(f"values: {quoted(row)} must have an entry for each parameter")
    return [dict(zip(parameter, row, strict=True)) for row in rows]


def _own_models(scenario: Scenario, cases: list[Changes]) -> set[type[Model]]:
    """Those that are not built in. On the way, each case is checked."""
    models = {unit.model_class for unit in scenario.units}
    for changes in cases:
        with located(f"{_label(changes)}: "):
            models |= {unit.model_class for unit in vary(scenario, changes).units}
    return {model for model in models if not is_built_in(model)}


def _pickled(job: _Job) -> Pickled:
    try:
        return Pickled(job)
    except Exception as error:
        raise InputError(f"the function or a model cannot be sent to workers: {error}") from error


@contextmanager
def _processes(tasks: int) -> Iterator[Executor]:
    """Unlike the standard library's, loky's neither fork nor run the user's script again."""
    from loky import ProcessPoolExecutor, cpu_count

    threads = {name: os.environ.get(name, "1") for name in _THREAD_COUNTS}
    pool = ProcessPoolExecutor(max(min(cpu_count(), tasks), 1), env=threads)
    try:
        yield pool
    except KeyboardInterrupt:
        pool.shutdown(kill_workers=True)
        raise
    finally:
        pool.shutdown()


def _evaluate(pickled: Pickled, changes: Changes) -> Pickled:
    job: _Job = pickled.load(is_shared=True)
    load_models(*(model for model in job.models if not _is_known(model)))
    try:
        return Pickled(job.function(vary(job.scenario, changes)))
    except Exception as error:
        # One that cannot be read back would break a pool of processes, and lose the other values.
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            raise RunError(f"{type(error).__name__}: {error}") from error
        raise


def _is_known(model: type[Model]) -> bool:
    with suppress(InputError):
        return model_named(model.law) is model
    return False


def _results(futures: list[Future[Pickled]], cases: list[Changes]) -> list[Any]:
    results: list[Any] = []
    failures: list[tuple[Changes, BaseException]] = []
    for future, changes in zip(futures, cases, strict=True):
        try:
            results.append(future.result().load())
        except (Exception, SystemExit) as error:
            results.append(error)
            failures.append((changes, error))
    if not failures:
        return results
    lines = [f"{_label(x)}: {type(error).__name__}: {error}" for x, error in failures[:_MOST_SHOWN]]
    failure = SweepError("\n".join([f"{len(failures)} of {len(cases)} values failed", *lines]))
    failure.results = results
    raise failure from failures[0][1]


def _label(changes: Changes) -> str:
    return ", ".join(
        f"{path} = {quoted(x) if isinstance(x, str) else x}" for path, x in changes.items()
    )
