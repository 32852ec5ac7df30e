"""Run folders, proxies and ledgers written in format 3 still open. The files in format-3/ are never regenerated."""

import shutil

import numpy as np
import pytest

import capmodel
from tests.api.released import opened_whole
from tests.support import ROOT, csv_column, kth_largest, read_csv

FACTORS = ("a", "b", "storm")
# A check is due once the fixture is a day old, and would make these counts depend on the date.
UNCHECKED = "model.spot_check=never"


@pytest.fixture
def old(job):
    shutil.copytree(ROOT / "tests" / "api" / "format-3", job.folder, dirs_exist_ok=True)
    return job


def loss(a, b, storm):
    return 3 * a + 2 * np.maximum(a + b - 0.5, 0) + storm


def reported(scenarios, *, shortfall=False):
    """With the charge, the tax relief and the add-on."""
    losses = loss(*(scenarios[name] for name in FACTORS))
    return (np.sort(losses)[-50:].mean() if shortfall else kth_largest(losses, 0.9)) + 2 - 1 + 0.5


@pytest.mark.parametrize("name", ["learning", "network", "noisy"])
def test_a_run_opens_whole_and_its_proxy_gives_the_losses_it_gave(old, name):
    folder = f"runs/{name}"
    run, written = opened_whole(old.folder / folder)
    assert written["format_version"] == 3
    keys = ("scr", "scr_modelled", "table_error", "eligible_own_funds", "solvency_ratio", "mcr", "exact", "heavy_runs")
    assert {key: run.summary()[key] for key in keys}.items() <= written.items()
    scenarios = old.table("simulate/scenarios", folder)
    assert written["scr"] == pytest.approx(reported(scenarios, shortfall=name == "network"), rel=0.05)
    losses = run.proxy_loss({each: scenarios[each] for each in FACTORS})
    assert np.median(np.abs(losses - old.table("bound/losses", folder)["loss"])) < 1e-6
    assert f"{written['solvency_ratio']:.0%}" in run.report().read_text()


def test_its_history_of_requests_counts_against_the_cap_and_is_not_paid_for_again(old):
    paid = capmodel.open_run("runs/learning").summary()["heavy_runs"]
    summary = old.run("bound", UNCHECKED, "seed=2", f"spend.runs={paid}", config="learning.yaml", out="runs/learning")
    assert (summary["heavy_runs_in_all_stages"], old.manifest("proxy-fit", "runs/learning")["new_heavy_runs"]) == (
        paid,
        0,
    )
    assert summary["scr"] == pytest.approx(reported(old.table("simulate/scenarios", "runs/learning")), rel=0.05)


def test_a_noisy_models_ledger_keeps_its_standard_errors(old):
    assert old.cli("ledger", "runs/noisy", "--out", "paid.csv").code == 0
    assert set(csv_column("paid.csv", "standard_error")) == {0.2}


@pytest.mark.parametrize("name", ["learning", "network", "noisy"])
def test_its_proxy_is_the_next_quarters_prior(old, name):
    old.config("extends: learning.yaml\nvaluation_date: 2026-12-31\nseed: 2")
    summary = old.run("bound", f"proxy.prior=runs/{name}", "spend.runs=30")
    assert summary["scr"] == pytest.approx(reported(old.table("simulate/scenarios")), rel=0.05)
    assert not [each for each in capmodel.open_run("out").summary("proxy-fit")["warnings"] if "prior" in each]


def test_a_half_finished_hand_off_waits_for_the_same_scenarios_and_finishes(old):
    waiting, asked = old.out.with_name("runs") / "handoff" / "waiting.csv", set(old.folder.glob("to_value/*"))
    outstanding = {row["scenario"] for row in read_csv(waiting)}
    handoff = {"config": "handoff.yaml", "out": "runs/handoff"}
    assert old.attempt("bound", **handoff).code == 3
    assert ({row["scenario"] for row in read_csv(waiting)}, set(old.folder.glob("to_value/*"))) == (outstanding, asked)
    for trip in (1, 2):
        own_funds = 42 - loss(*(csv_column(waiting, name) for name in FACTORS))
        old.csv(f"valued/{trip}.csv", scenario=[row["scenario"] for row in read_csv(waiting)], own_funds=own_funds)
        if (outcome := old.attempt("bound", **handoff)).code != 3:
            break
    assert outcome.json["scr"] == pytest.approx(reported(old.table("simulate/scenarios", "runs/handoff")), rel=0.05)
