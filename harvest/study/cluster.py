"""Running a job on a Dask cluster. The scheduler hands a dead worker's points to the others.

The scheduler is sent only bytes and a function of the standard library, so it needs no Harvest of its own.
"""

from __future__ import annotations

import itertools
import logging
import pickle
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from harvest import __version__
from harvest.errors import Failure, refusal
from harvest.progress import progress
from harvest.study.solve import Answer, Job, Task
from harvest.threads import exclusive

_CONNECT = 10  # seconds
_AHEAD, _SPARE = 3, 4  # batches handed out: for each thread, and for workers that have yet to join
_RECOUNT = 32  # batches between counts of the threads


def _solve_batch(version: str, job: bytes, tasks: list[Task]) -> bytes:
    if version != __version__:
        raise ImportError(f"a worker has Harvest {__version__}, and not {version}")
    with exclusive():
        solve = pickle.loads(job)
        return pickle.dumps([(index, solve(values)) for index, values in tasks])


@dataclass(frozen=True)
class _Batch:
    """Unpickling it solves its points."""

    job: bytes
    tasks: list[Task]

    def __reduce__(self) -> tuple[Any, ...]:
        return _solve_batch, (__version__, self.job, self.tasks)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        cause = "needs Dask; install it with: pip install distributed"
        raise refusal("", "--scheduler", cause) from None
    if not address.strip():
        raise refusal("", "--scheduler", "needs an address, such as tcp://127.0.0.1:8786")
    try:
        return Client(address, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise refusal("", f"--scheduler {address}", f"no Dask scheduler answers ({error})") from None


class _Quiet:
    """Dask logs a traceback for a lost connection, which is reported here in a sentence.

    Studies may overlap, so the first to begin saves the levels and the last to end restores them.
    """

    def __init__(self) -> None:
        self.guard, self.studies, self.levels = threading.Lock(), 0, dict[str, int]()

    def __enter__(self) -> None:
        with self.guard:
            self.studies += 1
            for name in ("distributed", "distributed.client"):
                self.levels.setdefault(name, logging.getLogger(name).level)
                logging.getLogger(name).setLevel(logging.CRITICAL)

    def __exit__(self, *_: object) -> None:
        with self.guard:
            self.studies -= 1
            while self.levels and not self.studies:
                name, level = self.levels.popitem()
                logging.getLogger(name).setLevel(level)


_QUIET = _Quiet()


def on_cluster(address: str, job: Job, tasks: Iterator[Task]) -> Iterator[Answer]:
    client = _connect(address)
    with _QUIET, client:
        try:
            yield from _answers(client, job, tasks)
        except (CancelledError, OSError):
            advice = "A sweep carries on from its saved rows with --resume."
            raise Failure(f"The scheduler at {address} was lost. {advice}") from None
        except (ImportError, RuntimeError) as error:
            raise Failure(f"The cluster cannot run Harvest {__version__}: {error}") from None


def _answers(client: Any, job: Job, tasks: Iterator[Task]) -> Iterator[Answer]:
    from distributed import KilledWorker, as_completed

    # The job goes with each batch: data placed on a worker would be lost with it.
    packed, finished = pickle.dumps(job), as_completed(loop=client.loop)
    pending: dict[Any, list[Task]] = {}
    suspects: list[Task] = []

    def submit(batch: list[Task]) -> Any:
        return client.submit(pickle.loads, pickle.dumps(_Batch(packed, batch)), pure=False)

    for round_ in itertools.count():
        if round_ % _RECOUNT == 0:
            threads = sum(client.nthreads().values())
            if not threads:
                progress("Waiting for the scheduler to have workers")
        while len(pending) < _AHEAD * threads + _SPARE and (
            batch := list(itertools.islice(tasks, job.batch))
        ):
            pending[future := submit(batch)] = batch
            finished.add(future)
        if not pending:
            break
        batch = pending.pop(future := next(finished))
        try:
            yield from pickle.loads(future.result())
        except KilledWorker:
            suspects += batch
    # Dask blames all that a dead worker held. Only a point that is alone on the cluster can be judged.
    for index, values in suspects:
        try:
            yield from pickle.loads(submit([(index, values)]).result())
        except KilledWorker:
            yield index, job.lost(values, "Several workers")
