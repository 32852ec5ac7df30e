"""Runs fixed blocks of work in this process, on its threads, in a process pool or on a Dask cluster."""

import gc
import hashlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar
from warnings import catch_warnings, simplefilter

from threadpoolctl import threadpool_limits

from capmodel.errors import InputError, RunError, some

T = TypeVar("T")
Progress = Callable[[str, int, int], None]
# Seconds allowed for a scheduler to answer, for it to be without a worker, and for any later silence.
_ANSWER_SECONDS, _WORKER_SECONDS, _SILENT_SECONDS = 15, 60, 60
_OTHER_CAPMODEL = "have another capmodel than this one, or none. Install the same everywhere, and restart them."
_MOST_ON_WINDOWS = 61  # processes that it can wait for at once


class Pool:
    """Maps a function over tasks. The results never depend on how many workers there are."""

    def __init__(self, jobs: int | None = 1, scheduler: str | None = None, progress: Progress | None = None) -> None:
        import joblib

        if jobs is not None and jobs < 1:
            raise InputError("--jobs must be 1 or more. Leave it out to use every core.")
        self.jobs: int = jobs or joblib.cpu_count()
        if sys.platform == "win32":
            self.jobs = min(self.jobs, _MOST_ON_WINDOWS)
        self.scheduler = scheduler
        self._progress = progress or (lambda label, done, total: None)
        self._client: Any = None
        self._frozen = False  # the scheduler has stopped answering
        self._threads = False
        self._cluster_threads = 1
        self._count_again = 0.0

    def threaded(self) -> "Pool":
        """One that uses this process's threads: for short jobs, and for tasks that wait on other programs."""
        pool = Pool(self.jobs, None, self._progress)
        pool._threads = True
        return pool

    def only_if(self, worthwhile: bool) -> "Pool":
        """This pool; or threads, where starting processes and sending them the work would take longer than doing it."""
        return self if worthwhile or self.scheduler else self.threaded()

    @contextmanager
    def as_one(self, label: str, total: int) -> Iterator[Callable[[int], None]]:
        """Show several maps as one job of `total` units. Call the result with the size of each next part."""
        show, before, size = self._progress, 0, 0

        def advance(units: int) -> None:
            nonlocal before, size
            before, size = before + size, units

        self._progress = lambda _, done, tasks: show(label, min(before + size * done // max(tasks, 1), total), total)
        try:
            yield advance
            show(label, total, total)
        finally:
            self._progress = show

    def close(self) -> None:
        if self._client is not None:
            with suppress(TimeoutError):
                _within(_ANSWER_SECONDS, partial(self._client.close, timeout=0.5 if self._frozen else 10))

    def map(
        self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], *, total: int, label: str
    ) -> Iterator[T]:
        """Results in the tasks' order, with only a few held in memory at a time."""
        calls = (partial(function, *task) for task in tasks)
        return self._counted(self._without_joblib(calls, total, ordered=True) or self._in_windows(calls), total, label)

    def as_completed(
        self,
        function: Callable[..., T],
        tasks: Iterable[tuple[Any, ...]],
        *,
        total: int,
        label: str,
        weigh: Callable[[T], int] | None = None,
    ) -> Iterator[T]:
        """Results as they finish, so that each can be saved at once. They should be small.

        `weigh` says how much of `total` a result stands for, where that is not one.
        """
        calls = (partial(function, *task) for task in tasks)
        results = self._without_joblib(calls, total, ordered=False) or self._start(calls, "generator_unordered")
        return self._counted(results, total, label, weigh)

    def _without_joblib(
        self, calls: Iterator[Callable[[], T]], total: int, *, ordered: bool
    ) -> Generator[T, None, None] | None:
        """The results, unless they are for joblib's pool of processes."""
        from joblib.parallel import BACKENDS

        if self.scheduler:
            return self._on_cluster(calls, ordered)
        if self.jobs > 1 and total > 1 and self._threads:
            return self._on_threads(calls, ordered)
        # joblib withdraws its process pool where it cannot make a semaphore, as when /dev/shm is full.
        return (call() for call in calls) if self.jobs == 1 or total <= 1 or "loky" not in BACKENDS else None

    def _on_threads(self, calls: Iterator[Callable[[], T]], ordered: bool) -> Generator[T, None, None]:
        # Not joblib's threads: those are daemons, and abort the interpreter if it exits under them.
        executor = ThreadPoolExecutor(self.jobs)
        running: list[Future[T]] = []
        try:
            while running := running + [
                executor.submit(call) for call in islice(calls, self.jobs + ordered - len(running))
            ]:
                done = running[0] if ordered else wait(running, return_when=FIRST_COMPLETED).done.pop()
                running.remove(done)
                yield done.result()
        finally:
            executor.shutdown(wait=False, cancel_futures=True)

    def _in_windows(self, calls: Iterator[Callable[[], T]]) -> Generator[T, None, None]:
        # joblib dispatches as fast as workers finish, however slowly results are consumed. Windows
        # bound that backlog, and starting the next before draining this one keeps workers busy.
        with ExitStack() as cleanup:
            current: Iterable[T] = ()
            while window := list(islice(calls, 2 * self.jobs)):
                following = self._start(window, "generator")
                cleanup.callback(_abandon, following)
                yield from current
                current = following
            yield from current

    def _counted(
        self, results: Generator[T, None, None], total: int, label: str, weigh: Callable[[T], int] | None = None
    ) -> Iterator[T]:
        done = 0
        try:
            self._progress(label, 0, total)
            for result in results:
                yield result
                done += weigh(result) if weigh else 1
                self._progress(label, done, total)
        except BrokenProcessPool as error:
            raise RunError(
                "a worker process died, perhaps for lack of memory. Finished results are kept; "
                "run again, with fewer --jobs if it recurs."
            ) from error
        finally:
            _abandon(results)

    def _start(self, calls: Iterable[Callable[[], T]], order: str) -> Generator[T, None, None]:
        import joblib

        # No memory maps, which would depend on the room in /dev/shm.
        with joblib.parallel_config(
            backend="loky",
            n_jobs=self.jobs,
            inner_max_num_threads=1,
            initializer=_start_worker,
            initargs=(os.getpid(),),
        ):
            parallel = joblib.Parallel(return_as=order, batch_size=1, max_nbytes=None)
            results: Generator[T, None, None] = parallel(
                joblib.delayed(partial(_in_own_worker, call))() for call in calls
            )
        return results

    def _on_cluster(self, calls: Iterator[Callable[[], T]], ordered: bool) -> Generator[T, None, None]:
        # Not through joblib, which runs everything here if the cluster has one thread.
        client = self._connect()
        import distributed

        running: list[Any] = []
        try:
            while running := running + [
                # Arguments ride inside the call, so that a task can be sent again if its worker dies.
                client.submit(partial(_on_dask_worker, _source_hash(), call), pure=False)
                for call in islice(calls, max(0, 2 * self.workers - len(running)))
            ]:
                done = running[0]
                if not ordered:
                    finished = distributed.as_completed(running, loop=client.loop)  # type: ignore[no-untyped-call]
                    done = self._while_answering(finished.__next__)
                running.remove(done)
                yield self._while_answering(done.result)
        except distributed.KilledWorker as error:
            raise RunError(
                "one task killed several Dask workers, perhaps for lack of memory. See their logs."
            ) from error
        except (CancelledError, distributed.comm.core.CommClosedError) as error:
            raise RunError(
                f"the Dask scheduler at {self.scheduler} has gone. Finished results are kept; start it and run again."
            ) from error
        finally:
            if running and client.status == "running" and not self._frozen:
                with suppress(TimeoutError):
                    _within(_ANSWER_SECONDS, partial(client.cancel, running))

    def _while_answering(self, call: Callable[[], T]) -> T:
        """Its result, however late, while the scheduler answers and has a worker. Dask would wait for ever."""
        outcome, deadline = _begun(call), time.monotonic() + _WORKER_SECONDS
        while not wait([outcome], _SILENT_SECONDS / 12).done:
            threads = _begun(self._client.nthreads)
            if not wait([outcome, threads], _SILENT_SECONDS, FIRST_COMPLETED).done:
                self._frozen = True
                raise RunError(
                    f"the Dask scheduler at {self.scheduler} has been silent for {_SILENT_SECONDS:g} seconds. "
                    "Finished results are kept; restart it and run again."
                )
            if outcome.done():
                break
            if threads.exception() is None and threads.result():
                deadline = time.monotonic() + _WORKER_SECONDS
            elif time.monotonic() > deadline:
                raise RunError(
                    f"the Dask scheduler at {self.scheduler} has had no worker for {_WORKER_SECONDS:g} seconds. "
                    "Finished results are kept; start `dask worker` and run again."
                )
        return outcome.result()

    @property
    def workers(self) -> int:
        """How many tasks can run at once."""
        if not self.scheduler:
            return self.jobs
        self._connect()
        if time.monotonic() > self._count_again:
            with suppress(OSError, RuntimeError):  # if the scheduler has gone, the tasks will say so
                self._cluster_threads = max(1, sum(self._while_answering(self._client.nthreads).values()))
            self._count_again = time.monotonic() + 5
        return self._cluster_threads

    def _connect(self) -> Any:
        if self._client is None:
            try:
                from distributed import Client
            except ImportError:
                raise InputError("--scheduler needs Dask. Install capmodel with its [dask] extra.") from None
            try:
                # Dask's own timeout covers the connection, but not the wait for a first answer.
                self._client = _within(
                    _ANSWER_SECONDS, partial(Client, self.scheduler, timeout=10, set_as_default=False)
                )
                self._while_answering(partial(self._client.wait_for_workers, 1, timeout=_WORKER_SECONDS))
            except (OSError, ValueError) as error:
                raise RunError(
                    f"no Dask scheduler with workers answers at {self.scheduler}: {error}. "
                    "Check the address, and start `dask scheduler` and `dask worker`."
                ) from error
            sources = self._while_answering(partial(self._client.run, _source_reader()))
            if others := [worker for worker, found in sources.items() if found != _source_hash()]:
                raise RunError(f"the Dask worker(s) at {some(others)} {_OTHER_CAPMODEL}")
        return self._client


def _begun(call: Callable[[], T]) -> Future[T]:
    """Started on a thread that does not keep us alive, should the call never return."""
    outcome: Future[T] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    return outcome


def _within(seconds: float, call: Callable[[], T]) -> T:
    """Its result, or TimeoutError."""
    outcome = _begun(call)
    if not wait([outcome], seconds).done:
        raise TimeoutError(f"it was silent for {seconds:g} seconds")
    return outcome.result()


def _source_reader() -> Callable[[], str | None]:
    """A function that hashes the capmodel where it runs. It travels whole, so a worker needs none to run it."""

    def read() -> str | None:
        from importlib.util import find_spec

        spec = find_spec("capmodel")
        if spec is None or spec.origin is None:
            return None
        package = Path(spec.origin).parent
        files = sorted(package.rglob("*.py"), key=lambda path: path.parts)
        return hashlib.sha256(b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in files)).hexdigest()

    return read


@cache
def _source_hash() -> str | None:
    return _source_reader()()


def _abandon(results: Generator[Any, None, None]) -> None:
    """Cancel what is still running, without joblib's warning that results went unused."""
    with catch_warnings():
        simplefilter("ignore")
        results.close()


def _on_dask_worker(source: str | None, call: Callable[[], T]) -> T:
    if source != _source_hash():  # it joined late, or was started before capmodel was upgraded
        raise RunError(f"some Dask workers {_OTHER_CAPMODEL}")
    # BLAS sums in a different order on more threads, and would oversubscribe the cores.
    with threadpool_limits(1):
        return call()


def _in_own_worker(call: Callable[[], T]) -> T:
    # `inner_max_num_threads` has already put this process on one thread.
    result = call()
    _freeze_imports()
    return result


@cache
def _freeze_imports() -> None:
    """Hide what the first task imported from the garbage collector, which would look through it again and again."""
    gc.collect()
    gc.freeze()


def _start_worker(parent: int) -> None:
    # glibc hands freed memory back to the system until it has seen one large block freed (see mallopt,
    # M_MMAP_THRESHOLD). A new worker would otherwise fault in the pages of every temporary array afresh.
    bytes(30 * 2**20)
    _follow_parent(parent)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end this worker and whatever it started if the parent is killed."""
    import psutil

    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        # Not by os.getppid, which on Windows never changes.
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
