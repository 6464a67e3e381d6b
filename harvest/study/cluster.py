"""Running a job on a Dask cluster. The scheduler hands a dead worker's points to the others."""

from __future__ import annotations

import contextlib
import itertools
import logging
import pickle
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from harvest import __version__
from harvest.errors import Failure, refusal
from harvest.progress import progress
from harvest.study.solve import Answer, Solver, Task
from harvest.threads import exclusive

_CONNECT = 10  # seconds


def _solve_batch(version: str, job: bytes, tasks: list[Task]) -> list[Answer]:
    if version != __version__:
        raise ImportError(f"a worker has Harvest {__version__}, and not {version}")
    with exclusive():
        solve = pickle.loads(job)
        return [(index, solve(values)) for index, values in tasks]


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        cause = "needs Dask; install it with: pip install 'harvest-workbench[dask]'"
        raise refusal("", "--scheduler", cause) from None
    if not address.strip():
        raise refusal("", "--scheduler", "needs an address, such as tcp://127.0.0.1:8786")
    try:
        return Client(address, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise refusal("", f"--scheduler {address}", f"no Dask scheduler answers ({error})") from None


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for a lost connection, which is reported here in a sentence."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def on_cluster(address: str, job: Solver, tasks: Iterator[Task]) -> Iterator[Answer]:
    client = _connect(address)
    with _quiet(), client:
        try:
            yield from _answers(client, job, tasks)
        except (CancelledError, OSError):
            advice = "A sweep carries on from its saved rows with --resume."
            raise Failure(f"The scheduler at {address} was lost. {advice}") from None
        except (ImportError, RuntimeError) as error:
            raise Failure(f"The cluster cannot run Harvest {__version__}: {error}") from None


def _answers(client: Any, job: Solver, tasks: Iterator[Task]) -> Iterator[Answer]:
    from distributed import KilledWorker, as_completed

    # The job goes with each batch: data placed on a worker would be lost with it.
    packed, finished = pickle.dumps(job), as_completed(loop=client.loop)
    pending: dict[Any, list[Task]] = {}
    for round_ in itertools.count():
        if round_ % 32 == 0:
            threads = sum(client.nthreads().values())
            if not threads:
                progress("Waiting for the scheduler to have workers")
        while len(pending) < 3 * threads + 4 and (batch := list(itertools.islice(tasks, job.batch))):
            future = client.submit(_solve_batch, __version__, packed, batch, pure=False)
            pending[future] = batch
            finished.add(future)
        if not pending:
            return
        batch = pending.pop(future := next(finished))
        try:
            yield from future.result()
        except KilledWorker:
            for index, values in batch:
                yield index, job.failed(values, "Several workers died while solving this point.")
