"""No heavy result is paid for twice, and none is served stale. The files in format-1/ are never regenerated."""

import os
import shutil
import time

import numpy as np
import pyarrow.parquet as pq
import pytest

from capmodel.commands import catalogue
from capmodel.files.store.contents import content_hash
from capmodel.files.store.points import nearest_but_for_rounding
from capmodel.parallel import Pool
from capmodel.risks.joint import Risks, Sampler
from tests.support import ROOT, TWO_NORMALS, parquet_bytes, read_csv

SMALL = TWO_NORMALS.replace("4000", "50")
MODEL = "def loss(f, volume=1):\n    return volume * float(open('tables/linked/scale.txt').read()) * f['a']\n"
STAGES = ("proxy-fit", "validate", "target-exact")


@pytest.fixture
def firm(job):
    job.write("firm/model.py", MODEL)
    job.write("elsewhere/scale.txt", "2\n")
    job.write("tables/rates.csv", "year,rate\n1,0.02\n")
    (job.folder / "tables" / "linked").symlink_to(job.folder / "elsewhere")
    job.config(SMALL, "model: {type: python, function: firm/model.py:loss, inputs: tables}")
    job.run("simulate")
    return job


@pytest.fixture
def old(job):
    shutil.copytree(ROOT / "tests" / "store" / "format-1", job.folder, dirs_exist_ok=True)
    return job


def upgrade(monkeypatch):
    """Every draw and every range comes out a few bits different."""
    block, central_range = Sampler.block, Risks.central_range
    monkeypatch.setattr(Sampler, "block", lambda *given: {k: v * (1 + 1e-15) for k, v in block(*given).items()})
    monkeypatch.setattr(Risks, "central_range", lambda *given: tuple(x * (1 + 1e-15) for x in central_range(*given)))


def paid(job, *changes, stages=("simulate",), config="config.yaml", out="out"):
    total = 0
    for stage in stages:
        outcome = job.attempt(stage, *changes, config=config, out=out)
        assert outcome.code in (0, 1), outcome.err
        total += job.manifest(stage, out)["new_heavy_runs"]
    return total


def with_crlf(path):
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))


def test_strays_comments_line_ends_and_separators_leave_the_model_as_it_was(firm):
    for name in (".DS_Store", "Thumbs.db", "desktop.ini", "~$rates.xlsx", "._rates.csv", ".~lock.rates.csv#"):
        firm.write(f"tables/{name}", "stray")
    with_crlf(firm.write("firm/model.py", "# Reviewed.\n\n" + MODEL.replace("'a']", '"a"]  # equity')))
    with_crlf(firm.folder / "tables" / "rates.csv")
    (firm.folder / "tables" / "loop").symlink_to(firm.folder / "tables")
    assert paid(firm, "--force", "model.function=firm\\model.py:loss") == 0


@pytest.mark.parametrize(
    ("file", "text", "change", "words"),
    [
        ("elsewhere/scale.txt", "3", (), "tables/linked/scale.txt changed"),
        ("tables/more.csv", "x", (), "tables/more.csv is new"),
        ("firm/model.py", MODEL.replace("=1", "=1.5"), (), "model.py changed"),
        ("notes.txt", "", ("model.parameters.volume=2",), "`model.parameters.volume` is new"),
        ("notes.txt", "", ("valuation_date=2027-03-31",), "`valuation_date` is new"),
    ],
)
def test_a_real_change_is_seen_and_named(firm, file, text, change, words):
    firm.write(file, text)
    assert f": {words}. Its scenarios are valued afresh" in firm.attempt("simulate", *change).err
    assert firm.manifest("simulate")["new_heavy_runs"] == 50
    assert "linked/scale.txt" in firm.manifest("simulate")["inputs"]["model.inputs"]["files"]


def test_the_change_is_named_before_the_model_is_called(firm):
    firm.write("firm/model.py", "def loss(f):\n    print('spending')\n    return f['a']")
    said = firm.attempt("simulate").err
    assert said.index("model.py changed") < said.index("spending")


def test_saying_that_a_function_returns_own_funds_costs_only_the_base(firm):
    losses = firm.table("simulate/losses")["loss"]
    assert paid(firm, "model.returns=own_funds") == 1
    np.testing.assert_array_equal(firm.table("simulate/losses")["loss"], -losses)


def test_an_upgrade_keeps_scenarios_and_fitting_points_but_a_new_setting_does_not(old, monkeypatch):
    options = {"stages": STAGES, "config": "function.yaml"}
    assert paid(old, "ledger=shared", **options) > 60
    before = parquet_bytes(old.out)
    upgrade(monkeypatch)
    for stage in STAGES[1:]:
        assert paid(old, "ledger=shared", "--force", stages=[stage], config="function.yaml") == 0
    assert old.manifest("proxy-fit")["new_heavy_runs"] == 0
    changed = {name for name, content in parquet_bytes(old.out).items() if content != before[name]}
    assert changed <= {"validate/slices.parquet", "validate/tests.parquet"}  # the proxy is read at the new slices
    assert paid(old, "ledger=shared", out="second", **options) == 0
    assert paid(old, "ledger=shared", "risks.factors.b.sd=1.00001", **options) > 60


def test_draws_that_really_differ_replace_the_stored_ones_with_a_warning(firm, monkeypatch):
    block = Sampler.block
    monkeypatch.setattr(Sampler, "block", lambda *given: {k: v * 1.001 for k, v in block(*given).items()})
    assert "this installation draws differently" in firm.attempt("simulate", "--force").err
    assert firm.manifest("simulate")["new_heavy_runs"] == 50


def test_a_nudged_copy_is_not_taken_for_its_original(firm):
    heavy = catalogue().context(catalogue().load(firm.folder / "config.yaml"), firm.out, Pool()).models.heavy
    moved = {name: firm.table("simulate/scenarios")[name][:2] + 1e-10 for name in "ab"}
    taken_for_it = heavy.value(moved, np.array([1, -1]))["loss"] == firm.table("simulate/losses")["loss"][:2]
    assert taken_for_it.tolist() == [True, False]


def test_imported_scenarios_are_taken_to_the_last_bit(job):
    job.write("model.py", "def loss(f):\n    return 1.0 * (f['a'] > 1)")
    job.config("risks: {file: given.csv}\nmodel: {type: python, function: model.py:loss}")
    for value, loss in ((1.0, 0), (np.nextafter(1, 2), 1)):
        job.csv("given.csv", scenario=[1, 2], a=[0.5, value])
        assert job.run("simulate")["scr"] == loss


@pytest.mark.parametrize("ledger", [(), ("ledger=shared",)])
def test_a_format_1_ledger_serves_after_an_upgrade_and_then_a_comment(old, monkeypatch, ledger):
    upgrade(monkeypatch)
    old.write("tables/.DS_Store", "stray")
    with_crlf(old.folder / "model.py")
    changes = (*ledger, "target_exact.explore=0")  # which would add scenarios that this ledger never held
    assert paid(old, *changes, stages=STAGES, config="function.yaml", out="function") == 0
    old.write("model.py", (old.folder / "model.py").read_text() + "# Reviewed.\n")
    assert paid(old, *changes, stages=STAGES, config="function.yaml", out="other" if ledger else "function") == 0


@pytest.mark.parametrize("ledger", [(), ("ledger=shared",)])
def test_a_format_1_pending_hand_off_asks_for_nothing_again(old, monkeypatch, ledger):
    upgrade(monkeypatch)
    (request,) = (old.folder / "asked").iterdir()
    assert "waiting for 42" in old.attempt("proxy-fit", *ledger, config="handoff.yaml", out="handoff").err
    rows = read_csv(request)
    old.csv("back/all.csv", scenario=[row["scenario"] for row in rows], loss=[row["a"] for row in rows])
    old.run("proxy-fit", *ledger, config="handoff.yaml", out="handoff")
    assert list((old.folder / "asked").iterdir()) == [request]


def test_a_format_1_ledger_is_not_trusted_for_newer_files_behind_a_link(old):
    scale = old.write("elsewhere/scale.txt", "3")
    (old.folder / "tables" / "linked").symlink_to(scale.parent)
    os.utime(scale, (time.time() + 60,) * 2)
    assert "scale.txt, behind a link" in old.attempt("proxy-fit", config="function.yaml", out="function").err
    assert old.manifest("proxy-fit", "function")["new_heavy_runs"] == 42


def test_a_change_from_a_format_1_ledger_is_named(old):
    old.write("model.py", "def loss(f):\n    return f['a']")
    assert ": model.py changed." in old.attempt("proxy-fit", config="function.yaml", out="function").err


def test_the_hash_of_python_is_part_of_the_format():
    assert content_hash(ROOT / "tests" / "store" / "format-1" / "model.py")[:16] == "0ec8e3cd6db327d9"


def test_twins_are_those_that_comparing_every_pair_finds():
    rng = np.random.default_rng(3)
    known = {"a": rng.integers(0, 3, 300) * 1e6, "b": rng.normal(size=300) * 1e-4, "still": np.zeros(300)}
    shifts = 1 + rng.choice([0, 1e-15, 1e-10, 1e-7], (2, 300))
    points = {"a": known["a"][::-1] * shifts[0], "b": known["b"][::-1] * shifts[1], "still": np.zeros(300)}
    close = np.ones((300, 300), dtype=bool)
    for name, values in points.items():
        close &= abs(values[:, None] - known[name]) <= 1e-9 * (abs(values[:, None]) + abs(known[name]).mean())
    assert 100 < close.sum() < 250
    expected = np.where(close.any(axis=1), close.argmax(axis=1), -1)
    np.testing.assert_array_equal(nearest_but_for_rounding(points, known), expected)


def test_a_ledger_is_exported_with_its_scenarios(firm):
    firm.run("simulate", "ledger=shared", "model.parameters.volume=3", "seed=2")
    firm.run("simulate", "ledger=shared", out="second")
    assert "shared ledger" in firm.cli("ledger", "out").err
    for name in ("all.csv", "all.parquet"):
        listed = firm.cli("ledger", "shared", "--out", name, "--json").json["models"]
    assert [each["results"] for each in listed] == [50, 50]
    rows = read_csv(firm.folder / "all.csv")
    assert sorted(round(float(row["loss"]) / float(row["a"]), 9) for row in rows) == [2] * 50 + [6] * 50
    assert pq.read_table(firm.folder / "all.parquet")["b"].to_pylist() == [float(row["b"]) for row in rows]


def test_a_format_1_ledger_is_exported_as_far_as_its_factors_are_known(old):
    outcome = old.cli("ledger", "function", "--out", "all.csv")
    assert "were not kept" in outcome.err
    named = [{key: float(row[key]) for key in ("a", "b", "loss")} for row in read_csv("all.csv") if row["a"]]
    assert named
    assert [row["loss"] for row in named] == [2 * row["a"] + row["b"] * abs(row["b"]) / 4 for row in named]
