"""Real capmodel processes, and everything that they start."""

import os
import subprocess
import time
import uuid

import psutil
import pytest

from tests.support import COMMAND


def wait_until(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            pytest.fail(f"timed out waiting for {what}")
        time.sleep(0.002)


class Running:
    """Its descendants inherit a mark in their environment, by which they are found even once orphaned."""

    def __init__(self, job, *arguments, command=COMMAND, environment=os.environ, **options):
        self.mark = uuid.uuid4().hex
        self.log = job.folder / f"{self.mark}.log"
        with self.log.open("w") as log:
            defaults = {"cwd": job.folder, "stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self.process = subprocess.Popen(
                [*command, *map(str, arguments)],
                env={**environment, "CAPMODEL_TEST_MARK": self.mark},
                start_new_session=True,
                **defaults | options,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for each in self.family():
            each.kill()
        self.process.wait()

    def family(self):
        everyone = psutil.process_iter(["environ", "status"])
        marked = (each for each in everyone if (each.info["environ"] or {}).get("CAPMODEL_TEST_MARK") == self.mark)
        return [each for each in marked if each.info["status"] != psutil.STATUS_ZOMBIE]

    def finish(self):
        """Its exit status, once nothing that it started is left."""
        code = self.process.wait(120)
        wait_until(lambda: not self.family(), "its workers to end", 20)
        return code

    @property
    def output(self):
        return self.log.read_text()
