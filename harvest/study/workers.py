"""Running one job on many points: in this process, in local worker processes, or on a Dask cluster.

A job's answer for a point depends on that point alone, so it is the same wherever it runs. Only a few points
are handed out ahead of the answers, so memory does not grow with their number.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
import multiprocessing
import os
import signal
import sys
import threading
import types
from collections.abc import Callable, Generator, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from typing import Any

from harvest.errors import refusal
from harvest.study.solve import Answer, Job, Task
from harvest.threads import exclusive

MOST_JOBS = 1024
_MOST_HANDLES = 60  # in one wait; Windows allows 63, and Python takes some for itself
_GLANCE = 0.01  # seconds between looks at more pipes than that
_PATIENCE = 0.1  # seconds; on Windows, Ctrl-C is noticed only between waits
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@dataclass(frozen=True)
class Workers:
    jobs: int | None = None  # None: as many as there are cores, if the work repays starting them
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None and not 1 <= self.jobs <= MOST_JOBS:
            raise refusal("", "--jobs", f"must be from 1 to {MOST_JOBS}, not {self.jobs}")
        if self.jobs is not None and self.scheduler is not None:
            raise refusal("", "--jobs", "has no use with --scheduler, whose own workers are used")

    def run(self, job: Job, tasks: Iterable[Task], count: int) -> Generator[Answer, None, None]:
        """The answers, in the order in which they finish."""
        if self.scheduler is not None:
            from harvest.study.cluster import on_cluster

            yield from on_cluster(self.scheduler, job, iter(tasks))
            return
        jobs = min(self.jobs or min(_cores(), 1 + count // (8 * job.batch - 6)), count)
        # A daemonic process, such as the worker of someone else's pool, may have no children.
        alone = jobs <= 1 or multiprocessing.current_process().daemon
        yield from _in_turn(job, tasks) if alone else _Pool(job, iter(tasks)).run(jobs)


_chosen: ContextVar[Workers | None] = ContextVar("workers", default=None)


@contextlib.contextmanager
def using(jobs: int | None, scheduler: str | None) -> Iterator[None]:
    """Choose the workers for the studies within, where they are not called directly."""
    token = _chosen.set(Workers(jobs, scheduler))
    try:
        yield
    finally:
        _chosen.reset(token)


def workers_for(jobs: int | None, scheduler: str | None) -> Workers:
    return (_chosen.get() if jobs is None and scheduler is None else None) or Workers(jobs, scheduler)


def _cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)  # fewer than the machine's, under a batch system
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def _in_turn(job: Job, tasks: Iterable[Task]) -> Iterator[Answer]:
    return ((index, job(values)) for index, values in tasks)


def _ready(pipes: list[Any]) -> list[Any]:
    """The pipes that can be read, as soon as there are any."""
    groups = [pipes[k : k + _MOST_HANDLES] for k in range(0, len(pipes), _MOST_HANDLES)]
    while not (ready := [pipe for group in groups for pipe in wait(group, 0)]):
        wait(groups[0], _GLANCE if len(groups) > 1 else None)
    return ready


def _serve(pipe: Any) -> None:
    """A worker's life. It ends with its parent, even one that was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        threading.Thread(target=lambda: wait([parent.sentinel]) and os._exit(1), daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        job = pipe.recv()
        pipe.send(None)
        while True:
            pipe.send(job(pipe.recv()))


@contextlib.contextmanager
def _starting_workers() -> Iterator[None]:
    """Hide the user's script, which `spawn` would run again in each worker, and keep each to one thread."""
    main, added = sys.modules["__main__"], [name for name in _THREADS if name not in os.environ]
    sys.modules["__main__"] = types.ModuleType("__main__")
    os.environ.update(dict.fromkeys(added, "1"))
    # Workers inherit this, so Ctrl-C makes none of them print a traceback while it is still starting.
    in_main = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGINT) if in_main else None
    if handler:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        if handler:
            signal.signal(signal.SIGINT, handler)
        sys.modules["__main__"] = main
        for name in added:
            del os.environ[name]


def _spawn() -> tuple[Any, Any]:
    """A worker's process, and our end of its pipe."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs,), daemon=True)
    process.start()
    theirs.close()
    return process, ours


@dataclass
class _Worker:
    process: Any
    pipe: Any
    ready: bool = False
    tasks: collections.deque[Task] = field(default_factory=collections.deque)

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _quietly(job: Callable[[Any], Any], argument: Any) -> list[Any]:
    """A fault gives no answer, and is met again in the parent, which knows how to report it."""
    with contextlib.suppress(Exception):
        return [job(argument)]
    return []


@contextlib.contextmanager
def meanwhile(job: Callable[[Any], Any], argument: Any) -> Iterator[Callable[[], Any]]:
    """Start a job on a spare core, and give a function that waits for its answer.

    With no spare core, or if the worker is lost, that function does the job itself.
    """
    worker = None

    def answer() -> Any:
        with contextlib.suppress(EOFError, OSError):
            while worker:
                if worker.pipe.poll(_PATIENCE) and (found := worker.pipe.recv()) is not None:
                    return found[0] if found else job(argument)
        return job(argument)

    try:
        if (workers_for(None, None).jobs or _cores()) > 1 and not multiprocessing.current_process().daemon:
            with contextlib.suppress(OSError):
                with exclusive(), _starting_workers():
                    worker = _Worker(*_spawn())
                worker.pipe.send(functools.partial(_quietly, job))
                worker.pipe.send(argument)
        yield answer
    finally:
        if worker:
            worker.stop()


class _Pool:
    """Unlike the standard pools, it outlives a worker's death, and its workers do not outlive it."""

    def __init__(self, job: Job, tasks: Iterator[Task]) -> None:
        self.job, self.tasks = job, tasks
        self.workers: dict[Any, _Worker] = {}
        self.returned: collections.deque[Task] = collections.deque()
        self.suspects: set[int] = set()  # the points that a worker has died on

    def run(self, count: int) -> Iterator[Answer]:
        try:
            self._start(count)
            while self.workers:
                for pipe in _ready(list(self.workers)):
                    yield from self._hear(self.workers[pipe])
            # Nothing is left unless no worker could start.
            yield from _in_turn(self.job, itertools.chain(self.returned, self.tasks))
        finally:
            for worker in list(self.workers.values()):
                self._dismiss(worker)

    def _start(self, count: int) -> None:
        pipes = []
        with exclusive(), _starting_workers(), contextlib.suppress(OSError):
            for _ in range(count):
                process, ours = _spawn()
                self.workers[ours] = _Worker(process, ours)
                pipes.append(ours)
        for pipe in pipes:
            with contextlib.suppress(OSError):
                pipe.send(self.job)

    def _dismiss(self, worker: _Worker) -> None:
        del self.workers[worker.pipe]
        worker.stop()

    def _hear(self, worker: _Worker) -> Iterator[Answer]:
        try:
            answer = worker.pipe.recv()
        except (EOFError, OSError):
            yield from self._bury(worker)
            return
        finished = worker.tasks.popleft() if worker.ready else None
        worker.ready = True
        # Quick points are queued two deep, so that the worker never waits.
        while len(worker.tasks) < min(2, self.job.batch) and (task := self._next()):
            worker.tasks.append(task)
            with contextlib.suppress(OSError):
                worker.pipe.send(task[1])
        if not worker.tasks:
            self._dismiss(worker)
        if finished:
            yield finished[0], answer

    def _next(self) -> Task | None:
        return self.returned.popleft() if self.returned else next(self.tasks, None)

    def _bury(self, worker: _Worker) -> Iterator[Answer]:
        self._dismiss(worker)
        if worker.tasks and worker.tasks[0][0] in self.suspects:
            index, values = worker.tasks.popleft()
            yield index, self.job.lost(values, "Two worker processes")
        elif worker.tasks:
            self.suspects.add(worker.tasks[0][0])
        self.returned += worker.tasks
        if worker.ready:
            self._start(1)
