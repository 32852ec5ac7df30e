"""What Windows does otherwise, as far as it can be brought about on another system."""

import gc
import os
import time
from fractions import Fraction
from itertools import accumulate
from pathlib import Path

import numpy as np
import psutil
import pytest

from capmodel.capital.estimators import _running_total
from capmodel.files.store import system
from capmodel.models.connectors.scripts import command_files
from tests.cli.processes import wait_until
from tests.support import TWO_NORMALS, parquet_bytes

SMALL = TWO_NORMALS.replace("4000", "200")
FORMULA = "model: {type: formula, loss: a + b}"
# Leaves a child behind in a session of its own, and then ends or hangs.
PARENT = """
import subprocess, sys, time
child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(60)"], start_new_session=True)
open("child.txt", "w").write(str(child.pid))
time.sleep(float(sys.argv[3]))
open(sys.argv[2], "w").write(open(sys.argv[1]).read().replace("scenario,a", "scenario,loss"))
"""
COMMAND = r"""model: {type: command, command: ["{python}", -S, 'bin\value.py', "{scenarios}", "{results}", "PAUSE"]}"""


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(system, "WINDOWS", True)
    monkeypatch.setattr(system, "_PAUSES", (0, 0))


def refuse_renames(monkeypatch, is_open):
    real = os.replace

    def replace(source, target):
        if is_open(Path(source)) or is_open(Path(target)):
            raise PermissionError(13, "Access is denied", str(source), None, str(target))
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_without_process_groups_a_command_runs_and_leaves_no_orphan(job, monkeypatch):
    monkeypatch.delattr(os, "killpg")
    job.write("bin/value.py", PARENT)
    job.config(SMALL, COMMAND.replace("PAUSE", "1"))
    assert job.run("simulate")["exact"]
    wait_until(lambda: has_ended(int((job.folder / "child.txt").read_text())), "the orphan to end", 10)


@pytest.mark.parametrize("groups", [True, False])
def test_a_timeout_ends_the_whole_tree(job, monkeypatch, groups):
    if not groups:
        monkeypatch.delattr(os, "killpg")
    job.write("bin/value.py", PARENT)
    job.config(SMALL, COMMAND.replace("PAUSE", "60"))
    started = time.monotonic()
    assert "timeout" in job.refusal("simulate", "model.timeout=2", code=4)
    assert time.monotonic() < started + 50
    wait_until(lambda: has_ended(int((job.folder / "child.txt").read_text())), "the child to end", 10)


def test_a_batch_files_scripts_are_part_of_the_model(job):
    files = [job.write("run.bat", r"Rscript %~dp0code\value.R %1 %2"), job.write("code/value.R", "")]
    assert command_files(["run.bat"], job.folder) == files


def test_no_file_of_ours_is_open_when_its_folder_is_renamed(job, windows, monkeypatch):
    def is_open(path):
        return any(Path(each.path).is_relative_to(path) for each in psutil.Process().open_files())

    job.write("model.py", "def loss(f):\n    return f['a'] + f['b']")
    proxy = "proxy: {method: ols, max_total_degree: 1, design: {points: 20}, bounds: {points: 12}}"
    job.config(SMALL, "model: {type: python, function: model.py:loss}", proxy)
    refuse_renames(monkeypatch, is_open)
    gc.disable()
    try:
        for changes in ((), ("--force",), ("proxy=null",)):
            job.run("attribute", *changes)
    finally:
        gc.enable()


def test_a_file_open_in_excel_is_named_as_that(job, windows, monkeypatch):
    job.config(SMALL, "model: {type: handoff, requests: asked, results: back}")
    job.attempt("simulate")
    refuse_renames(monkeypatch, lambda path: path.name == "waiting.csv")
    message = job.refusal("simulate", code=4)
    assert "waiting.csv is open in another program" in message
    assert "disk" not in message


@pytest.mark.parametrize("held", ["simulate", "new"])
def test_a_stage_that_cannot_be_replaced_stays_whole(job, windows, monkeypatch, held):
    job.config(SMALL, FORMULA)
    job.run("simulate")
    before = parquet_bytes(job.out)
    refuse_renames(monkeypatch, lambda path: path.name == held)
    assert "or a file in it is open" in job.refusal("simulate", "seed=2", code=4)
    assert parquet_bytes(job.out) == before


def test_a_scanners_brief_hold_is_waited_out(job, windows, monkeypatch):
    job.config(SMALL, FORMULA)
    holds = [True, True]
    refuse_renames(monkeypatch, lambda path: path.name == "simulate" and holds and holds.pop())
    job.run("simulate")
    assert not holds


def test_a_folder_on_another_drive_is_shown_whole(job, monkeypatch, tmp_path_factory):
    def across_drives(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    job.config(SMALL, FORMULA)
    out = tmp_path_factory.mktemp("drive")
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", across_drives)
        outcome = job.cli("simulate", "config.yaml", "--out", out, "--jobs", 1)
    assert str(out / "simulate") in outcome.out


@pytest.mark.parametrize(
    ("name", "folder"), [("aux", "_aux"), ("COM1.q3", "_COM1.q3"), ("Q3: net?", "Q3_ net_"), ("console", "console")]
)
def test_a_runs_name_becomes_one_that_a_folder_may_have(job, windows, name, folder):
    job.config(SMALL, f"name: '{name}'")
    assert job.cli("simulate", "config.yaml", "--jobs", 1).code == 0
    assert [each.name for each in (job.folder / "runs").iterdir()] == [folder]


def test_a_path_too_long_for_the_ledger_is_refused_before_any_work(job):
    job.config(SMALL, FORMULA)
    room = os.pathconf(job.folder, "PC_PATH_MAX") - len(str(job.folder)) - 50
    out = "/".join(["d" * 9] * (room // 10))
    assert "too long" in job.refusal("simulate", out=out)


def test_hints_are_quoted_for_windows_shells(job, windows):
    assert system.typed(["run", r"C:\R&D\a.py", "two words", "plain"]) == r'run "C:\R&D\a.py" "two words" plain'
    assert f'run "my job{os.sep}config.yaml"' in job.cli("init", "put", "my job").out


def test_weights_are_summed_to_the_last_bit_in_plain_doubles():
    weights = np.random.default_rng(0).choice([0.1, 0.3, 1e-7], 5000)
    exact = [float(each) for each in accumulate(map(Fraction, weights.tolist()))]
    assert np.abs(np.cumsum(weights) / exact - 1).max() > 1e-15
    np.testing.assert_allclose(_running_total(weights), exact, rtol=3e-16)
