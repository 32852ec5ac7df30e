"""Results that are handed back give the right value, or a message that names the file and the cause."""

from contextlib import suppress

import numpy as np
import pytest

from capmodel.capital.figures import Bounded
from capmodel.commands import catalogue
from capmodel.errors import InputError, WaitingForResults
from capmodel.files.tables.results import ResultsLayout, ReturnedResults
from capmodel.files.tables.source import Source
from capmodel.models.connectors.screening import Results, suspects
from capmodel.parallel import Pool
from tests.support import csv_column, load_config

CONFIG = """
seed: 1
risks: {scenarios: 40, factors: {equity: {dist: normal, mean: 0, sd: 0.15}, rate: {dist: normal, mean: 0, sd: 0.004}}}
model: {type: handoff, requests: asked, results: back}
"""
FIRST, SECOND = slice(25), slice(25, None)


class Desk:
    """Whoever answers the request."""

    def __init__(self, job, *changes):
        self.job = job
        job.config(CONFIG)
        job.attempt("simulate", *changes)
        self.ids, self.equity, self.rate = (
            csv_column(job.out / "waiting.csv", each) for each in ("scenario", "equity", "rate")
        )
        self.ids = self.ids.astype(np.int64)
        self.losses = np.round(-900_000 * self.equity + 5_000_000 * self.rate)

    def send(self, name, rows=slice(None), shown=str, separator=","):
        lines = [
            f"{n}{separator}{shown(loss)}\n" for n, loss in zip(self.ids[rows], self.losses[rows].tolist(), strict=True)
        ]
        return self.job.write(f"back/{name}", f"scenario{separator}loss\n" + "".join(lines))

    def finish(self, *changes, **options):
        self.job.run("simulate", *changes, **options)
        assert sorted(self.job.table("simulate/losses", **options)["loss"]) == sorted(self.losses)
        assert len(list((self.job.folder / "asked").iterdir())) == 1

    def withdraw(self, name, *flags):
        outcome = self.job.cli("withdraw", "config.yaml", f"back/{name}", "--out", "out", "--json", *flags)
        assert outcome.code == 0, outcome.err
        return outcome.json["withdrawn"], outcome.json["kept"]


@pytest.fixture
def desk(job):
    return Desk(job)


def test_a_half_copied_file_is_read_up_to_its_last_whole_row(job, desk):
    path = desk.send("all.csv")
    path.write_text(path.read_text()[:-5])
    said = job.attempt("simulate").err
    assert "waiting for 1 " in said
    assert "all.csv, row 41: the file ends here" in said
    desk.send("all.csv")
    desk.finish()


@pytest.mark.parametrize("shown", ["{!r}", "{:.2f}", "{:.0f}", "{:.6e}", '"{:,.2f}"', "{:.3f},ok", "{:.1f} €"])
def test_a_file_cut_at_any_byte_gives_no_wrong_result(tmp_path, shown):
    values = (np.random.default_rng(1).normal(size=6) * 1e5).tolist()
    header = "scenario,loss,note\n" if "ok" in shown else "scenario,loss\n"
    text = header + "".join(f"{10**10 + 7 + at},{shown.format(each)}\n" for at, each in enumerate(values))
    taken = 0
    for end in range(len(text) - 70, len(text) + 1):
        (tmp_path / "cut.csv").write_text(text[:end], encoding="utf-8")
        returned = ReturnedResults(ResultsLayout(), by_hand=True)
        with suppress(InputError):
            returned.read(Source(tmp_path / "cut.csv"), range(10**10 + 7, 10**10 + 13))
        assert not returned.failed
        for scenario, row in returned.good.items():
            whole = shown.format(values[scenario - 10**10 - 7]).removesuffix(",ok").strip('" €').replace(",", "")
            assert row.values[0] == pytest.approx(float(whole), rel=1e-10)
        taken += len(returned.good)
    assert len(returned.good) == 6
    assert taken > 150


def test_a_whole_file_with_no_last_line_end_is_taken_where_its_numbers_show_it(desk):
    path = desk.send("all.csv", shown="{:.2f}".format)
    path.write_text(path.read_text().rstrip())
    desk.finish()


def test_points_between_thousands_are_asked_about(job, desk):
    desk.send("all.txt", shown=lambda loss: f"{loss:,.0f}".replace(",", "."), separator="\t")
    assert "all.txt, row 2" in (message := job.refusal("simulate"))
    assert "`decimal" in message
    desk.finish("model.decimal=','")


def test_a_file_of_results_is_given_no_remedy_that_only_a_configs_tables_have(job, desk):
    path = desk.send("all.csv")
    path.write_text(path.read_text() + "1,2,3\n")
    assert "remove those beside the table" in (message := job.refusal("simulate"))
    assert "`separator`" not in message


def test_rounded_factors_are_refused_by_each_ones_spread(job, desk):
    job.csv("back/all.csv", scenario=desk.ids, equity=desk.equity.round(3), rate=desk.rate.round(2), loss=desk.losses)
    message = job.refusal("simulate")
    assert "all.csv, row 2: rate is" in message
    assert "equity is" not in message
    job.csv("back/all.csv", scenario=desk.ids, equity=desk.equity.round(3), rate=desk.rate.round(5), loss=desk.losses)
    desk.finish()


def test_a_dash_is_named_and_is_no_failure(job, desk):
    desk.send("all.csv", shown=lambda loss: " -   " if loss == desk.losses[3] else loss)
    for changes in ((), ("model.on_failure=worst",)):
        message = job.refusal("simulate", *changes)
        assert "all.csv, row 5" in message
        assert "zero as a dash" in message
        assert "worst" not in message


@pytest.mark.parametrize("shown", ["{:.2E}", "{:.5E}"])
def test_ids_that_a_spreadsheet_rounded_are_named_as_that(job, desk, shown):
    job.csv("back/all.csv", scenario=list(map(shown.format, desk.ids)), loss=desk.losses)
    assert "a spreadsheet has rounded the ids" in job.refusal("simulate")


@pytest.mark.parametrize("stored_first", [False, True])
@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (str, lambda loss: round(loss / 1000, 1), "0.001 times"),
        (str, lambda loss: 1.3 * loss, "1.3 times"),
        (str, lambda loss: -loss, "-1 times"),
        ("£{}".format, "${}".format, "is in USD"),
    ],
)
def test_a_part_in_other_units_is_held_back_and_named(job, desk, first, second, words, stored_first):
    desk.send("monday.csv", FIRST, first)
    if stored_first:
        job.attempt("simulate")
    desk.send("tuesday.csv", SECOND, second)
    message = job.refusal("simulate")
    assert "tuesday.csv" in message
    assert words in message
    desk.send("tuesday.csv", SECOND, first)
    desk.finish()


def test_a_file_that_is_right_after_all_can_be_accepted(job, desk):
    desk.losses[-3:] *= 1000
    desk.send("monday.csv", slice(-3))
    desk.send("tuesday.csv", slice(-3, None))
    assert "times the size of those of" in job.refusal("simulate")
    desk.finish("model.accept=tuesday.csv")


@pytest.mark.parametrize("returns", ["loss", "own_funds"])
def test_a_proxys_predictions_screen_a_file_before_it_is_stored(job, returns):
    job.config(CONFIG)
    context = catalogue().context(
        load_config(job.folder / "config.yaml", [f"model.returns={returns}"]), job.out, Pool()
    )
    heavy, scenarios = context.models.heavy, context.assumptions.scenarios.sample(20, "screen")
    predicted = -900 * scenarios["equity"]

    def answer(name, scenarios, scale, expected=None):
        heavy.model.outstanding.clear()
        with suppress(WaitingForResults):
            heavy.value(scenarios, expected=expected)
        asked = heavy.model.waiting()
        totals = -900 * asked["equity"] if returns == "loss" else 500 + 900 * asked["equity"]
        job.csv(f"back/{name}", scenario=asked["scenario"], **{returns: scale * totals})
        return lambda: heavy.value(scenarios, expected=expected)

    answer("first.csv", {"equity": np.array([0.1]), "rate": np.zeros(1)}, 1)()
    stored = len(heavy.ledger)
    value = answer("second.csv", scenarios, 1.3, Bounded(predicted + 1, predicted - 4, predicted + 6))
    with pytest.raises(InputError, match=r"second\.csv: its results are about 1\.3\d* times what the proxy predicts"):
        value()
    assert len(heavy.ledger) == stored
    asked = heavy.model.waiting()
    totals = -900 * asked["equity"] if returns == "loss" else 500 + 900 * asked["equity"]
    job.csv("back/second.csv", scenario=asked["scenario"], **{returns: totals})
    np.testing.assert_allclose(value()["loss"], predicted)


@pytest.mark.parametrize("count", [1, 8])
def test_right_files_are_not_doubted_whatever_the_models_shape(count):
    shapes = [
        lambda total: total,
        lambda total: np.maximum(total - 2, 0),
        lambda total: total + 5 * (total > 2.2),
        lambda total: np.minimum(total, 2),
        lambda total: np.expm1(total),
        lambda total: 500 - total**2,
    ]
    rng = np.random.default_rng(count)
    for shape in shapes * 5:
        factors = rng.normal(size=(5000, count))
        losses = shape(factors.sum(axis=1) / np.sqrt(count))

        def part(rows, factors=factors, losses=losses):
            return Results(losses[rows], factors[rows], Bounded.exactly(np.full(len(rows), np.nan)))

        later = {
            "tail": part(np.argsort(-losses)[:20]),
            "few": part(np.arange(100, 103)),
            "more": part(np.arange(200, 240)),
        }
        assert suspects(later, part(np.arange(60))) == {}


@pytest.mark.parametrize("shared", [(), ("--set", "ledger=shared")])
def test_a_wrong_file_is_withdrawn_and_the_others_are_kept(job, desk, shared):
    desk.send("monday.csv", FIRST)
    desk.send("tuesday.csv", SECOND, lambda loss: loss + 1)
    job.run("simulate")
    job.run("simulate", *shared[1:])
    (job.folder / "back" / "monday.csv").unlink()
    assert desk.withdraw("tuesday.csv", *shared) == (15, 25)
    assert job.cli("report", "out").code == 2
    assert "waiting for 15 " in job.attempt("simulate", *shared[1:]).err
    desk.send("tuesday.csv", SECOND)
    desk.finish(*shared[1:])


def test_a_corrected_file_replaces_only_what_differs_in_every_folder_that_used_it(job):
    desk = Desk(job, "ledger=shared")
    desk.send("all.csv", shown=lambda loss: -1 if loss == desk.losses.max() else loss)
    for out in ("out", "other"):
        job.run("simulate", "ledger=shared", out=out)
    desk.send("all.csv")
    assert "--corrected" in job.refusal("simulate", "ledger=shared")
    assert desk.withdraw("all.csv", "--corrected", "--set", "ledger=shared") == (1, 39)
    desk.finish("ledger=shared")
    desk.finish("ledger=shared", out="other")


def test_withdrawing_a_file_that_was_never_used_takes_no_other_files_results(job, desk):
    desk.send("right.csv")
    job.run("simulate")
    desk.send("wrong.csv", shown=lambda loss: loss + 1)
    assert "capmodel withdraw" in job.refusal("simulate")
    assert desk.withdraw("wrong.csv") == (0, 40)
    desk.finish()
