"""Workers keep to one thread each, so that they neither compete for cores nor sum in another order."""

import os
import threading
import time
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info

from capmodel import parallel
from capmodel.errors import RunError
from capmodel.parallel import Pool


def test_workers_use_one_blas_thread_whatever_the_environment_asks(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(name, "4")

    def threads():
        import scipy.linalg  # noqa: F401  (a BLAS loaded by the task itself must be limited too)

        return os.getpid(), {library["num_threads"] for library in threadpool_info()}

    results = list(Pool(2).map(threads, [()] * 4, total=4, label="threads"))

    assert os.getpid() not in {pid for pid, _ in results}
    assert [counts for _, counts in results] == [{1}] * 4


def test_a_task_may_be_slow_but_a_scheduler_may_not_fall_silent(monkeypatch):
    monkeypatch.setattr(parallel, "_SILENT_SECONDS", 0.3)
    pool, thawed = Pool(1, "a scheduler"), threading.Event()
    pool._client = SimpleNamespace(nthreads=dict)
    assert pool._while_answering(lambda: time.sleep(0.4) or "done") == "done"
    pool._client = SimpleNamespace(nthreads=thawed.wait)
    with pytest.raises(RunError, match="has been silent"):
        pool._while_answering(thawed.wait)
    thawed.set()


def test_a_cluster_may_be_without_workers_only_for_a_while(monkeypatch):
    monkeypatch.setattr(parallel, "_SILENT_SECONDS", 0.6)
    pool, finished, clock = Pool(1, "a scheduler"), threading.Event(), SimpleNamespace(now=0)
    # Each look at the scheduler takes 25 seconds by this clock.
    workers = [1, 0, 0, 1, 0, 0, 1, 0, 0, 0, 1]

    def nthreads():
        clock.now += 25
        return {"a worker": 1} if workers.pop(0) else {}

    monkeypatch.setattr(parallel, "time", SimpleNamespace(monotonic=lambda: clock.now))
    pool._client = SimpleNamespace(nthreads=nthreads)
    with pytest.raises(RunError, match="has had no worker for 60 seconds"):
        pool._while_answering(finished.wait)
    finished.set()
    assert workers == [1]
