"""A real command, held inside a stage after it has written its tables and before it commits them.

Each is forked from a server that has the libraries loaded, since loading them takes longer than the command does.
"""

import multiprocessing
import os
import sys
import time
import uuid
from dataclasses import replace
from pathlib import Path

from tests.cli.processes import Running

FORKING = multiprocessing.get_context("forkserver")
FORKING.set_forkserver_preload(["capmodel.api.runs", "capmodel.cli", "scipy.stats", __name__])


def hold(folder, log, mark, stage, arguments):
    from capmodel.cli import main
    from capmodel.commands import catalogue

    os.setsid()
    os.chdir(folder)
    os.environ["CAPMODEL_TEST_MARK"] = mark
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    stages = catalogue().stages
    real = stages[stage].compute

    def held(context, out):
        real(context, out)
        Path("held").touch()
        for _ in range(12_000):  # one long sleep would miss a signal that is delivered to another thread
            time.sleep(0.05)

    stages[stage] = replace(stages[stage], compute=held)
    sys.argv = ["capmodel", *arguments]
    main()


class Forked(FORKING.Process):
    def wait(self, seconds=None):
        self.join(seconds)
        return self.exitcode


class Held(Running):
    def __init__(self, job, stage, *arguments):
        self.mark = uuid.uuid4().hex
        self.log = job.write(f"{self.mark}.log", "")
        self.process = Forked(target=hold, args=(job.folder, self.log, self.mark, stage, arguments))
        self.process.start()

    def __exit__(self, *_):
        self.process.kill()
        super().__exit__()
