"""--scheduler, against a real Dask scheduler and its workers on the loopback address."""

import json
import os
import shutil
import sys
from contextlib import ExitStack, contextmanager

import pytest

from tests.cli.processes import Running, wait_until
from tests.support import ROOT, TWO_NORMALS, parquet_bytes

DASK = [sys.executable, "-m", "dask"]
# The worker that gets the fifth batch says who it is, and waits to be killed.
MODEL = """
import os, pathlib, time
from helper import scale
def loss(f):
    note = os.environ.get("WORKER_NOTES")
    if note:
        assert "capmodel-" in os.getcwd(), "a worker must use the shipped files"
        with open(f"{note}/calls", "a") as calls:
            calls.write("x")
        if os.path.getsize(f"{note}/calls") >= 5 and not os.path.exists(f"{note}/victim"):
            pathlib.Path(f"{note}/pid").write_text(str(os.getpid()))
            os.rename(f"{note}/pid", f"{note}/victim")
            time.sleep(600)
    return scale() * f["a"] + f["b"]
"""


@contextmanager
def cluster(job, count, **environment):
    file, private = (
        job.folder / "scheduler.json",
        ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    )
    with ExitStack() as processes:
        processes.enter_context(
            Running(job, "scheduler", *private, "--port", 0, "--scheduler-file", file, command=DASK)
        )
        wait_until(lambda: file.exists() and file.read_text().strip().endswith("}"), "the scheduler")
        address = json.loads(file.read_text())["address"]
        notes = os.environ | {"WORKER_NOTES": str(job.folder)} | environment
        options = (*private, "--nthreads", 1, "--no-nanny", "--local-directory", job.folder / "dask")
        workers = [
            processes.enter_context(Running(job, "worker", address, *options, command=DASK, environment=notes))
            for _ in range(count)
        ]
        wait_until(lambda: all("Registered to" in worker.output for worker in workers), "the workers")
        yield address


@pytest.fixture
def scheduler(job):
    with cluster(job, 2) as address:
        yield address


def test_a_lone_worker_does_the_work_unless_its_capmodel_is_another(job):
    copy = job.folder / "site" / "capmodel"
    shutil.copytree(ROOT / "capmodel", copy)
    job.write("heavy.py", "import os\ndef loss(f):\n    return f['a'] * 0 + os.getpid()")
    # The model returns its process's id, which a spot check would rightly take for a change.
    job.config(TWO_NORMALS, "model: {type: python, function: heavy.py:loss, spot_check: never}")
    with cluster(job, 1, PYTHONPATH=str(copy.parent)) as address:
        job.run("simulate", f"--scheduler={address}")
        assert os.getpid() not in job.table("simulate/losses")["loss"]
        with (copy / "errors.py").open("a") as source:
            source.write("LATER = True\n")
        assert "another capmodel" in job.refusal("simulate", f"--scheduler={address}", "seed=2", code=4)


def test_a_scheduler_that_dies_under_a_run_is_exit_4(job):
    job.write("heavy.py", MODEL.replace("from helper import scale", "scale = lambda: 1"))
    job.config(TWO_NORMALS, "model: {type: python, function: heavy.py:loss, batch: 250}")
    with ExitStack() as later:
        with cluster(job, 1) as address:
            running = later.enter_context(Running(job, "simulate", "config.yaml", "--scheduler", address))
            wait_until(lambda: (job.folder / "victim").exists() or running.process.poll() is not None, "a busy worker")
        assert running.finish() == 4, running.output
        assert "has gone" in running.output


def test_the_bytes_equal_the_local_runs_even_if_a_worker_is_killed(job, scheduler):
    job.example("matching-paper").run("attribute", "risks.scenarios=14e4", out="local")
    arguments = ("--scheduler", scheduler, "--debug")
    with Running(
        job, "attribute", "config.yaml", "--set", "risks.scenarios=14e4", "--out", "remote", *arguments
    ) as running:
        assert running.finish() == 0, running.output
    assert parquet_bytes(job.folder / "remote") == parquet_bytes(job.folder / "local")

    job.write("firm/heavy.py", MODEL)
    job.write("firm/helper.py", "def scale():\n    return float(open('scale.txt').read())")
    job.write("firm/scale.txt", "2")
    job.write("firm/job.yaml", TWO_NORMALS + "model: {type: python, function: heavy.py:loss, inputs: scale.txt}")
    job.run("simulate", config="firm/job.yaml", out="local")
    with Running(job, "simulate", "firm/job.yaml", "--out", "remote", *arguments) as running:
        wait_until(lambda: (job.folder / "victim").exists() or running.process.poll() is not None, "a busy worker")
        shutil.rmtree(job.folder / "firm")
        os.kill(int((job.folder / "victim").read_text()), 9)
        assert running.finish() == 0, running.output
    assert parquet_bytes(job.folder / "remote") == parquet_bytes(job.folder / "local")
