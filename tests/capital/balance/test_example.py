"""The bundled `group` example. benchmarks/group.py measures it with its own proxy and cap."""

import pytest

SMALL = ("risks.scenarios=1000", "proxy=null", "spend=null", "what_if={today: {}}")


@pytest.mark.parametrize("config", ["config.yaml", "true-up.yaml"])
def test_it_plans_to_stay_within_a_thousand_runs(job, config):
    assert job.example("group").run("run", "--plan", config=config)["total_runs_at_most"] <= 1000


def test_its_tables_agree_with_its_headline(job):
    summary = job.example("group").run("run", *SMALL)
    assert summary["restricted_own_funds"] > 0
    assert summary["undiversified"] > 0
    assert summary["eligible_own_funds"] < summary["own_funds"]
    steps = job.table("attribute/reported")["amount"]
    assert (steps[0], steps[:-1].sum(), steps[-1]) == pytest.approx((summary["scr_modelled"], *[summary["scr"]] * 2))
    assert job.table("attribute/outcome")["loss"].sum() == pytest.approx(41.5)
    board = (job.out / "report.html").read_text().partition("<nav>")[0]
    for words in ("charge: health", f"of {summary['own_funds']:.1f} available", f"{summary['mcr_ratio']:.0%}"):
        assert words in board
    entities = job.table("attribute/entities")
    assert list(entities)[:6] == ["entity", "scr", "scr_lower", "scr_upper", "own_funds", "solvency_ratio"]
    assert entities["own_funds_counted"].sum() == pytest.approx(summary["own_funds"])
    for kind in ("entity", "component"):
        assert sum(row["contribution"] for row in job.rows("attribute/capital", kind=kind)) == pytest.approx(
            summary["scr"]
        )
    assert "life/lapse" in [row["name"] for row in job.rows("attribute/capital", kind="category")]
    (today,) = job.rows("what-if/results")
    for name in ("own_funds", "scr", "solvency_ratio", "mcr_ratio"):
        assert today[name] == pytest.approx(summary[name])
