"""A process for each core, and a function that takes a user's own laws there with it."""

import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any

from dvoc.common.errors import InputError, RunError
from dvoc.common.lifetime import die_with_parent, unwinding_before_death
from dvoc.compiler.background import always_wait
from dvoc.control.model import Model
from dvoc.control.registry import is_built_in, load_models, model_named
from dvoc.offline.pickling import Pickled

_THREAD_COUNTS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_FEEDER_ENDS_WITHIN_S = 2.0


@contextmanager
def processes(tasks: int) -> Iterator[Executor]:
    """Unlike the standard library's, loky's neither fork nor run the user's script again."""
    from loky import ProcessPoolExecutor, cpu_count

    threads = {name: os.environ.get(name, "1") for name in _THREAD_COUNTS}
    workers = max(min(cpu_count(), tasks), 1)
    earlier = set(threading.enumerate())
    with unwinding_before_death():
        # loky's resource tracker starts here. It must outlive a closed terminal to clean up.
        held = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
        try:
            pool = ProcessPoolExecutor(
                workers, initializer=die_with_parent, initargs=(os.getpid(),), env=threads
            )
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, held)
        try:
            yield pool
        except BaseException:
            pool.shutdown(kill_workers=True)
            # loky does not wait for this thread, which holds semaphores that a signal would leak.
            for thread in set(threading.enumerate()) - earlier:
                if thread.name == "QueueFeederThread":
                    thread.join(_FEEDER_ENDS_WITHIN_S)
            raise
        pool.shutdown()


def job_of(function: Callable[[Any], Any], models: Iterable[type[Model]]) -> Pickled:
    """For `run_job`, on any executor."""
    try:
        return Pickled((function, {model for model in models if not is_built_in(model)}))
    except Exception as error:
        raise InputError(f"the function or a model cannot be sent to workers: {error}") from error


def run_job(job: Pickled, argument: object) -> Pickled:
    always_wait()
    function, models = job.load(is_shared=True)
    load_models(*(model for model in models if not _is_known(model)))
    try:
        return Pickled(function(argument))
    except Exception as error:
        # One that cannot be read back would break a pool of processes, and lose the other results.
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            raise RunError(f"{type(error).__name__}: {error}") from error
        raise


def _is_known(model: type[Model]) -> bool:
    with suppress(InputError):
        return model_named(model.law) is model
    return False
