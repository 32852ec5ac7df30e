"""The terminal's summary leads with what a reader wants first, and names the remedy for the largest error."""

import re

import numpy as np
import pytest

from tests.support import TWO_NORMALS

MODEL = "model: {type: formula, loss: 10 * a + 3 * b * b}"
ROUGH = "proxy: {method: given, loss: 10 * a + 3 * b * b, lower: 10 * a + 3 * b * b - 9, upper: 10 * a + 3 * b * b + 9}"
ADVICE = "To narrow the interval"


def lead(job, command, *changes):
    """The first paragraph, by label."""
    outcome = job.cli(command, "config.yaml", "--out", "out", "--jobs", 1, *(f"--set={each}" for each in changes))
    assert outcome.code == 0, outcome.err
    return dict(re.split(r"  +", line, maxsplit=1) for line in outcome.out.split("\n\n")[0].splitlines())


@pytest.mark.parametrize("command", ["run", "simulate"])
def test_it_leads_with_the_scr_one_interval_the_ratio_and_the_runs(job, command):
    job.config(TWO_NORMALS, MODEL, "balance_sheet: {own_funds: 70}")
    shown, summary = lead(job, command), job.run(command)
    assert list(shown) == ["SCR (99.5%)", "95% interval", "Solvency ratio", "Heavy runs in all stages", ADVICE]
    figures = [shown["SCR (99.5%)"], *shown["95% interval"].split(" to ")]
    assert list(map(float, figures)) == pytest.approx([summary[key] for key in ("scr", "ci_lower", "ci_upper")], 1e-4)
    assert shown["Heavy runs in all stages"] == "4,000"


def test_following_the_advice_narrows_the_interval_at_each_step(job):
    job.config(TWO_NORMALS, MODEL, ROUGH)
    steps = [
        ("`capmodel target-exact`", ("bound",)),
        ("`target_exact.budget`", ("target-exact", "target_exact={budget: 3, audit: 0}")),
        ("`risks.scenarios`", ("target-exact",)),
        ("`risks.scenarios`", ("target-exact", "risks.scenarios=40000")),
    ]
    widths = []
    for remedy, arguments in steps:
        shown = lead(job, *arguments)
        assert remedy in shown[ADVICE]
        widths.append(np.ptp([float(each) for each in shown["95% interval"].split(" to ")]))
    assert widths[0] >= widths[1] > 2 * widths[2] > 3 * widths[3]


def test_a_proxy_with_no_model_is_not_sent_to_value_scenarios(job):
    job.config(TWO_NORMALS, ROUGH)
    assert lead(job, "bound")[ADVICE].startswith("a closer proxy")


def test_a_learner_that_its_cap_stopped_asks_for_more_runs(job):
    job.config(TWO_NORMALS, "model: {type: formula, loss: 10 * a + 30 * sin(9 * a * b)}", "proxy: {method: learning}")
    assert "raise `spend`" in lead(job, "bound", "spend.runs=14")[ADVICE]


def test_a_short_loss_table_needs_more_years_and_imported_scenarios_have_no_key(job):
    job.csv("years.csv", loss=np.random.default_rng(1).lognormal(size=2000))
    tables = "risks: {scenarios: 40000, tables: {cat: {data: years.csv, columns: {a: loss}}}}"
    job.config(tables, "model: {type: formula, loss: a}")
    assert lead(job, "simulate")[ADVICE].startswith("more years")
    job.config("risks: {file: years.csv}", "model: {type: formula, loss: loss}")
    assert lead(job, "simulate")[ADVICE].startswith("more scenarios:")
