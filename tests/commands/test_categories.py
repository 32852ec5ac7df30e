"""Categories, percentiles and reverse stress, against brute force and closed forms."""

import numpy as np
import pytest
from scipy import stats

from capmodel.capital.distribution import LEVELS
from capmodel.commands.attribute import alone
from tests.support import TWO_NORMALS, kth_largest

RISKS = """
risks:
  scenarios: 20000
  factors: {rate: &n {dist: normal}, equity: *n, level: *n, trend: *n, lapse: *n}
"""
CATEGORIES = "categories: {market: [rate, equity], life: {longevity: [level, trend], lapse: [lapse]}}"
MEMBERS = {
    "market": ["rate", "equity"],
    "life": ["level", "trend", "lapse"],
    "life/longevity": ["level", "trend"],
    "life/lapse": ["lapse"],
}
LINEAR = "model: {type: formula, loss: 3*rate + 4*equity + 5*level + 12*trend + 2*lapse}"
GROUP = """
model:
  type: formula
  components:
    annuities: 2 + 30*level + 20*trend + 15*level*trend - 10*rate
    with_profits: -25*equity + 3*equity*rate + 10*abs(lapse) - 4*level
    protection: 20*lapse
balance_sheet:
  entities:
    annuities: {components: [annuities], own_funds: 200, share: 80%}
    with_profits: {components: [with_profits], own_funds: 90, ring_fenced: true}
    overseas: {components: [protection], own_funds: 50, share: 60%, diversify: false}
  tax: {rate: 25%}
"""


def entity_losses(rate=0.0, equity=0.0, level=0.0, trend=0.0, lapse=0.0):
    annuities = 2 + 30 * level + 20 * trend + 15 * level * trend - 10 * rate
    return annuities, -25 * equity + 3 * equity * rate + 10 * abs(lapse) - 4 * level, 20 * lapse


def diversified(**factors):
    annuities, with_profits, _ = entity_losses(**factors)
    return 0.8 * annuities + np.maximum(with_profits, 0)


def by_name(job, kind):
    return {row["name"]: row for row in job.rows("attribute/capital", kind=kind)}


def statistics(job, kind, name):
    return [row["loss"] for row in job.rows("attribute/percentiles", kind=kind, name=name)]


def plain_statistics(loss):
    return [loss.mean(), loss.std(), *(kth_largest(loss, level) for level in LEVELS)]


def test_categories_and_percentiles_are_the_closed_form_for_normal_risks(job):
    job.config(RISKS, LINEAR, CATEGORIES)
    job.run("attribute")
    rows, z = by_name(job, "category"), stats.norm.ppf(0.995)
    variances = {"market": 25, "life": 173, "life/longevity": 169, "life/lapse": 4}
    assert list(rows) == list(variances)
    for name, variance in variances.items():
        row, sd = rows[name], np.sqrt(variance)
        assert row["standalone"] == pytest.approx(z * sd, abs=4 * row["standalone_error"])
        assert row["contribution"] == pytest.approx(z * variance / np.sqrt(198), abs=4 * row["standard_error"])
        assert row["shapley"] == pytest.approx(row["contribution"])
        table = job.rows("attribute/percentiles", kind="category", name=name)
        scores = [
            (each["loss"] - true) / each["standard_error"]
            for each, true in zip(table, [0, sd, *stats.norm.ppf(LEVELS, scale=sd)], strict=True)
        ]
        assert np.abs(scores).max() < 4
        assert table[11]["standard_error"] == pytest.approx(sd * np.sqrt(np.pi / 2 / 20000), rel=0.25)


def test_a_group_s_figures_are_those_of_brute_force_and_add_up_at_every_step(job):
    job.config(RISKS, GROUP, CATEGORIES)
    found, drawn = job.run("attribute"), job.table("simulate/scenarios")
    del drawn["scenario"]
    added = 0.6 * kth_largest(20 * drawn["lapse"], 0.995)
    total = diversified(**drawn) + added
    assert found["scr"] == pytest.approx(0.75 * kth_largest(total, 0.995))
    assert statistics(job, "total", "loss") == pytest.approx(plain_statistics(total))
    for name, loss in zip(("annuities", "with_profits", "overseas"), entity_losses(**drawn), strict=True):
        assert statistics(job, "entity", name) == pytest.approx(plain_statistics(loss))
    groups = [("category", *each) for each in MEMBERS.items()] + [("factor", name, [name]) for name in drawn]
    for kind, name, members in groups:
        loss = diversified(**{each: drawn[each] for each in members}) - diversified()
        assert by_name(job, kind)[name]["standalone"] == pytest.approx(kth_largest(loss, 0.995))
        assert statistics(job, kind, name) == pytest.approx(
            plain_statistics(loss), abs=0.03 if len(members) == 1 else 1e-9
        )

    for kind in ("factor", "component", "entity", "category"):
        top = [row for name, row in by_name(job, kind).items() if "/" not in name]
        assert "(unexplained)" not in by_name(job, kind)
        for column in ("contribution", "shapley"):
            assert sum(row[column] for row in top) == pytest.approx(found["scr"])
    ladder = job.rows("attribute/categories")
    parents = [row for row in ladder if row["kind"] in ("category", "total")]
    assert [row["name"] for row in parents][-3:] == ["life", "(SCR before tax)", "(SCR after tax)"]
    for row in parents:
        for column in ("standalone", "diversified"):
            assert sum(each[column] for each in ladder if each["parent"] == row["name"]) == pytest.approx(row[column])
    assert ladder[-1]["standalone"] == ladder[-1]["diversified"] == pytest.approx(found["scr"])
    assert job.table("attribute/entities")["entity"].tolist() == ["annuities", "with_profits", "overseas"]

    way = {row["factor"]: row["value"] for row in job.rows("attribute/reverse_scenarios", target="own_funds", way=1)}
    held = job.run("simulate")  # the fund's restricted surplus is lost first, and then what the group counts
    lost = diversified(**way) + 0.6 * 20 * way["lapse"]
    assert lost == pytest.approx(held["own_funds"] + held["restricted_own_funds"])


@pytest.mark.parametrize("loss", ["3*a + 2*exp(b/2) + a*b/2", "a*b", "max(a + b - 2, 0)"])
def test_a_category_that_is_valued_in_part_has_the_tails_of_brute_force(job, monkeypatch, loss):
    job.config(TWO_NORMALS, f"model: {{type: formula, loss: '{loss}'}}", "categories: {both: [a, b]}")
    job.run("attribute", "risks.scenarios=5e4", out="whole")
    monkeypatch.setattr(alone, "_ALL_IF_EXACT", 0)
    job.run("attribute", "risks.scenarios=5e4")
    whole, part = (job.rows("attribute/percentiles", out=out, kind="category") for out in ("whole", "out"))
    for true, row in zip(whole, part, strict=True):
        in_tail = abs((row["level"] or 0.5) - 0.5) > 0.485
        assert row["loss"] == pytest.approx(true["loss"], abs=1e-9 + (0.1 if in_tail else 3) * row["standard_error"])


def test_percentiles_say_what_they_rest_on_and_their_bounds_hold(job):
    proxy = "proxy: {method: given, loss: a + b + 0.05, lower: a + b - 0.1, upper: a + b + 0.1}"
    job.write("model.py", "def loss(f):\n    return f['a'] + f['b']")
    job.config(TWO_NORMALS, "model: {type: python, function: model.py:loss}", proxy)
    job.run("attribute")
    drawn, rows = job.table("simulate/scenarios"), job.rows("attribute/percentiles", kind="total")[2:]
    for row in rows:
        assert row["lower"] <= kth_largest(drawn["a"] + drawn["b"], row["level"]) <= row["upper"]
    bases = {row["level"]: row["basis"] for row in rows}
    assert (bases[0.5], bases[0.995]) == ("proxy", "exact")
    for row in job.rows("attribute/percentiles", name="a", statistic="percentile"):
        alone = kth_largest(drawn["a"], row["level"])  # the proxy may be out by 0.15, there and at the base
        assert (row["basis"], row["lower"], row["upper"]) == (
            "proxy",
            *(pytest.approx(alone + each) for each in (-0.3, 0.3)),
        )


def test_weighted_scenarios_count_as_repeated_ones(job):
    a, b = np.random.default_rng(0).standard_normal((2, 2000))
    copies = np.where(a > 0, 1, 3)
    job.csv("rows.csv", a=a, b=b, weight=copies)
    job.config("risks: {file: rows.csv}", "model: {type: formula, loss: a + 2*b}", "categories: {both: [a, b]}")
    stress = job.run("attribute", "attribute.reverse_stress=4")["reverse_stress"][0]
    loss = np.repeat(a + 2 * b, copies)
    for kind, name in (("total", "loss"), ("category", "both")):
        assert statistics(job, kind, name) == pytest.approx(plain_statistics(loss))
    assert stress["probability_lower"] < stress["probability"] == pytest.approx(np.mean(loss >= 4))
    assert job.table("attribute/reverse_scenarios")["value"] @ [1, 2] == pytest.approx(4)


def test_reverse_stress_is_the_closed_form_for_correlated_normals(job):
    risks = """
    risks:
      scenarios: 4000
      factors: {a: {dist: normal, mean: 1, sd: 2}, b: {dist: normal}, idle: {dist: normal}}
      copula: {correlation: [[1], [0.3, 1], [0.5, 0, 1]]}
    """
    job.config(risks, "model: {type: formula, loss: abs(3*a + 4*b)}", "attribute: {reverse_stress: [25, 1e6]}")
    job.run("attribute")
    pull = np.array([[4, 0.6, 1], [0.6, 1, 0], [1, 0, 1]]) @ [3, 4, 0]
    variance = pull @ [3, 4, 0]
    for row, gap in zip(job.rows("attribute/reverse_stress"), (22, -28), strict=True):
        values = [each["value"] for each in job.rows("attribute/reverse_scenarios", way=row["way"])]
        assert values == pytest.approx([1, 0, 0] + pull * gap / variance, abs=1e-3)
        assert row["distance"] == pytest.approx(abs(gap) / np.sqrt(variance))
        assert row["probability"] == pytest.approx(stats.norm.sf(row["distance"]), abs=3 * row["standard_error"])
    printed = job.cli("attribute", "config.yaml", "--out", "out").out
    assert "way 2" in printed
    assert "no such scenario was found" in printed


def test_a_surrogate_gives_no_reverse_stress_beyond_the_scenarios_that_it_knows(job):
    job.write("model.py", "def loss(f):\n    return f['a'] + 0.1 * f['a']**3 + abs(f['b'] - f['a']) / 9")
    job.config(
        TWO_NORMALS, "model: {type: python, function: model.py:loss}", "attribute: {reverse_stress: [3, 8.5, 20]}"
    )
    found = job.run("attribute")
    near, *_, far = found["reverse_stress"]
    a, b = np.random.default_rng(0).standard_normal((2, 10**6))
    assert near["probability_lower"] < np.mean(a + 0.1 * a**3 + abs(b - a) / 9 >= 3) < near["probability_upper"]
    assert (far["probability"], far["ways"]) == (None, [])
    assert "beyond what the surrogate was fitted to" in str(found["warnings"])


def test_factors_in_no_category_are_shown(job):
    job.config(TWO_NORMALS, "model: {type: formula, loss: a + b}", "categories: {x: {y: {z: a}}}")
    assert "no category holds b" in str(job.run("attribute")["warnings"])
    assert list(by_name(job, "category")) == ["x", "x/y", "x/y/z", "(uncategorised)"]


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ("categories: {x: [a, bb]}", "line 6: categories.x: 'bb' is not a factor. Did you mean 'b'?"),
        ("categories: {x: [a], y: {z: [b, a]}}", "categories.y.z: 'a' is already in x"),
        ("categories: {x: [], y: [a]}", "categories.x: should hold a list of factors"),
        ("categories: {x: [a, {y: [b]}]}", "categories.x: should hold a list of factors"),
        ("categories: {x/y: [a]}", "hold a /"),
        ("categories: [a, b]", "should hold `key: value` lines"),
        ("attribute: {reverse_stress: own_funds}", "own funds are not known"),
        ("attribute: {reverse_stress: [50%]}", "'50%' is not an amount to lose"),
    ],
)
def test_a_mistake_is_refused_before_any_run(job, section, words):
    job.config(TWO_NORMALS, "model: {type: formula, loss: a + b}", section)
    assert words in job.refusal("run")
    assert words in job.refusal("check")
    assert not job.out.exists()
