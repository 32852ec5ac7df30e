"""What a command has finished stays on the disk until the ledger holds it, and reaches it as it was written."""

import errno
import os
import signal
from collections import Counter

import numpy as np
import pytest

from capmodel.files.store import system
from capmodel.files.store.ledger import Ledger
from capmodel.models.connectors.batch_folder import BatchFolder
from tests.cli.processes import Running
from tests.support import TWO_NORMALS

COMMAND = 'model: {type: command, command: ["{python}", -S, value.py, "{scenarios}", "{results}"], batch: 8}'
SMALL = TWO_NORMALS.replace("4000", "24")
# The file `kill.tmp` holds a number of rows, a signal and a number of characters. Once that many rows have ever been
# paid for, it writes so much of the next, and signals capmodel.
VALUE = """
import os, sys, time
rows = [line.split(",") for line in open(sys.argv[1])][1:]
results = open(sys.argv[2], "w", buffering=1)
results.write("scenario,loss\\n")
def perhaps_kill(line):
    if os.path.exists("kill.tmp"):
        after, number, characters = map(int, open("kill.tmp").read().split())
        if len(open("paid.log").readlines()) >= after:
            os.remove("kill.tmp")
            results.write(line[:characters])
            results.flush()
            os.kill(os.getppid(), number)
            time.sleep(60)
for n, a, b in rows:
    line = f"{n},{float(a) + float(b)}\\n"
    perhaps_kill(line)
    results.write(line)
    open("paid.log", "a").write(n + "\\n")
perhaps_kill("")
"""


@pytest.fixture
def firm(job):
    job.write("value.py", VALUE)
    job.write("paid.log", "")
    job.config(SMALL, COMMAND)
    return job


def assert_right_and_paid_once(job):
    job.run("simulate")
    scenarios = job.table("simulate/scenarios")
    np.testing.assert_array_equal(job.table("simulate/losses")["loss"], scenarios["a"] + scenarios["b"])
    assert Counter((job.folder / "paid.log").read_text().split()) == Counter(map(str, scenarios["scenario"]))
    assert not list(job.out.rglob("results.csv"))


def test_a_run_killed_at_random_points_never_pays_twice_for_a_finished_row(firm):
    rng = np.random.default_rng(24)
    first, *later = sorted({16, *rng.choice(np.arange(1, 24), 5, replace=False)})  # 16 is as a batch ends
    firm.write("kill.tmp", f"{first} {int(signal.SIGKILL)} {rng.integers(0, 12)}")
    with Running(firm, "simulate", "config.yaml", "--out", "out", "--jobs", 1) as running:
        assert running.finish() == -signal.SIGKILL, running.output
    for after in later:  # a signal that this process can survive saves starting another
        firm.write("kill.tmp", f"{after} {int(signal.SIGTERM)} {rng.integers(0, 12)}")
        assert firm.attempt("simulate").code == 128 + signal.SIGTERM
    assert_right_and_paid_once(firm)


@pytest.mark.parametrize("seed", range(2))
def test_a_run_that_dies_at_any_of_its_own_steps_never_pays_twice(firm, monkeypatch, seed):
    """Between a command's end and the removal of its files, and while recovering."""
    rng, steps_left = np.random.default_rng(seed), 0

    def dying(function):
        def wrapped(*arguments):
            nonlocal steps_left
            if (steps_left := steps_left - 1) == 0:
                raise KeyboardInterrupt
            return function(*arguments)

        return wrapped

    for owner, name in ((Ledger, "add"), (BatchFolder, "note_exited_well"), (BatchFolder, "remove")):
        monkeypatch.setattr(owner, name, dying(getattr(owner, name)))
    codes = []
    for _ in range(3):
        steps_left = rng.integers(2, 5)
        codes.append(firm.attempt("simulate").code)
    assert codes[:2] == [130, 130]
    steps_left = 0
    firm.run("simulate")
    assert max(Counter((firm.folder / "paid.log").read_text().split()).values()) == 1
    scenarios = firm.table("simulate/scenarios")
    np.testing.assert_array_equal(firm.table("simulate/losses")["loss"], scenarios["a"] + scenarios["b"])


def test_a_full_disk_under_the_ledger_loses_nothing(firm, monkeypatch):
    replace = os.replace

    def full(source, target):
        if target.suffix == ".arrow" and "points" not in target.parts:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        for _ in range(2):
            assert "No space left" in firm.refusal("simulate", code=4)
    assert_right_and_paid_once(firm)


@pytest.mark.parametrize("placeholder", ["0", "-999", "1e-30"])
def test_placeholders_in_a_killed_commands_file_are_not_taken_for_results(firm, monkeypatch, placeholder):
    def killed(work):
        lines = work.results.read_text().splitlines()
        work.results.write_text("\n".join([*lines[:-2], *(f"{n},{placeholder}" for n in (7, 8)), ""]))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(BatchFolder, "note_exited_well", killed)
        firm.attempt("simulate")
    firm.run("simulate")
    assert firm.manifest("simulate")["new_heavy_runs"] == 18


def test_a_last_row_cut_off_by_a_command_that_exits_well_is_not_stored(firm):
    firm.write("value.py", VALUE + "if os.path.exists('full.tmp'):\n    results.truncate(results.tell() - 36)\n")
    firm.write("full.tmp", "")
    assert "gave no result for scenario 7, 8" in firm.refusal("simulate", code=4)
    (firm.folder / "full.tmp").unlink()
    firm.run("simulate")
    scenarios = firm.table("simulate/scenarios")
    np.testing.assert_array_equal(firm.table("simulate/losses")["loss"], scenarios["a"] + scenarios["b"])


def test_results_that_could_not_be_read_serve_once_the_config_says_how(firm):
    firm.write(
        "value.py",
        VALUE.replace("scenario,loss", "scenario;loss").replace("{n},{float(a) + float(b)}", "{n};1,25{n[-1]}"),
    )
    assert "decimal" in firm.refusal("simulate", code=4)
    assert firm.run("simulate", "model.decimal=','")["scr"] == 1.259
    assert len((firm.folder / "paid.log").read_text().split()) == 24


def test_a_program_gets_a_factors_name_as_it_is(job):
    job.write(
        "value.py", "import sys\nopen(sys.argv[2], 'w').write(open(sys.argv[1]).read().replace(',+100bp', ',loss'))"
    )
    job.config(SMALL.replace("a: {", "+100bp: {"), COMMAND)
    assert job.run("simulate")["scr"] == job.table("simulate/scenarios")["+100bp"].max()


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_failed_commands_output_is_decoded(firm, encoding):
    said = "é" * 3 + " x" * 1985 + "\\nÉchec: £5 trop élevé"
    firm.write("value.py", f"import sys\nsys.stdout.buffer.write('{said}'.encode('{encoding}'))")
    assert "Échec: £5 trop élevé" in firm.refusal("simulate", code=4)


def test_a_batch_file_and_its_arguments_are_quoted_for_cmd(monkeypatch):
    monkeypatch.setattr(system, "WINDOWS", True)
    monkeypatch.setenv("COMSPEC", r"C:\Windows\cmd.exe")
    line = system.to_start([r"C:\P&C\run.BAT", r"C:\P&C\in.csv", "plain", "5%", "a b\\"])
    assert (
        line
        == r'"C:\Windows\cmd.exe" /e:on /v:off /d /s /c ""C:\P&C\run.BAT" "C:\P&C\in.csv" plain "5%%cd:~,%" "a b\\""'
    )
    assert system.to_start([r"C:\P&C\run.exe", "a&b"]) == [r"C:\P&C\run.exe", "a&b"]
