"""Every row and column is used, or its leaving out is said; a guess is confirmed by the file, or refused."""

import pytest

from capmodel.errors import InputError
from capmodel.files.tables.annuities import read_model_points
from capmodel.files.tables.book import read_assets, read_cashflows, read_liabilities
from capmodel.files.tables.reader import read_table
from capmodel.files.tables.scenarios import read_scenarios
from tests.files.tables.files import saved

POINTS = "sex,age,amount"


def values(sources):
    return read_table(sources, ["asset", "value"]).column("value").numbers().tolist()


def flows(sources):
    return read_cashflows(sources, ["x"], None).ravel().tolist()


def owed(sources):
    return read_liabilities(sources, None).years.tolist()


def xs(sources):
    return read_scenarios(sources).whole()["x"].tolist()


@pytest.mark.parametrize(
    ("read", "text", "words"),
    [
        (values, 'asset,value,note\na,1,"see\nb,2,ok\n', "row 2: .* never closed"),
        (values, 'asset,value,note\na,1,ok\nb,2,"see', "row 3: .* never closed"),
        (values, 'asset,value,note\na,1,"\nb,2,ok\nc,3,"\nd,4,ok\n', "row 2: .* runs on to row 4"),
        (values, 'asset,value\n"a,1\nb",2\n', "row 2: .* runs on to row 3"),
        (values, 'asset,value,note\na,1,"x\n' + "b,2,ok\n" * 20_000, "row 2: .*quotation"),
        (values, "asset,value\nShell,10\nTotal,25\n", "row 3: gives 25 .* add up to 10.* rename it"),
        (values, "NUMLINES,3\n!,asset,value\n*,a,1\n*,b,2\n", "NUMLINES is 3, but there are 2"),
        (values, "asset,value\n1,67,2\n2,57,6\n", "more cells"),
        (values, '"asset","value"\n"a",40,1\n"b",18,1\n', "more cells"),
        (read_assets, "asset,value,risk,loading\na,1,spread,1\n", "'loading' but no 'factor'"),
        (owed, "term,t,amount\n5,1,10\n9,2,10\n", "'term' and 't' could each be the time"),
        (xs, "scenario,time,x\n1,0,0\n1,1,5\n2,0,0\n2,1,6\n", "several time steps"),
        (xs, "Trial,Timestep,x\n1,0,0\n1,1,5\n", "several time steps"),
        (xs, "date,x\n2026-09-30,0\n2026-09-30,0\n2027-09-30,5\n2027-09-30,6\n", "several time steps"),
        (xs, "0.25,0.5\n1,2\n", "set `header: 1`"),
    ],
    ids=lambda each: str(getattr(each, "__name__", each))[:30],
)
def test_refused(tmp_path, read, text, words):
    with pytest.raises(InputError, match=words):
        read(saved(tmp_path, text))


@pytest.mark.parametrize(
    ("read", "text", "result", "words"),
    [
        (values, "asset,value\na,1\n# b,2\nc,3\n", [1, 3], "row 3: starts with # and is left out"),
        (values, "asset,value\na,1\n#b,2\n", [1, 2], "row 3: starts with # but is read"),
        (values, "asset,value\na,1\nasset,value\nb,2\n", [1, 2], "row 3: repeats the header"),
        (values, "a,1\nasset,value\nb,2\n", [2], "numbers in row 1 are left out"),
        (values, "asset,value,note\na,1,ok\nb,2\n", [1, 2], "row 3: has fewer cells"),
        (values, "asset,value,note\na,1,\nb,2,500,\n", [1, 2], "row 3: has more cells than the other rows"),
        (values, "asset,value\na,1\nb,2\nTotal,3\n", [1, 2], "row 4: 'Total' is taken as a footer"),
        (values, "id,value\n1,1\n2,2\nTotal,9\n", [1, 2], "add up to 3. Check that no row is missing"),
        (values, "value\n1\n##END##\n", [1], "'##END##' is taken as a footer"),
        (values, "value\n1\n2\n\n4\n", [1, 2, 4], "row 4: is left out"),
        (values, "asset,value\na,£1\nb,$2\n", [1, 2], "mixes GBP and USD"),
        (read_model_points, f"{POINTS},policy_count\nM,65,1,25\n", None, "'policy_count' is not used, and 'count'"),
        (read_model_points, f"{POINTS},lives\nM,65,1,25\n", None, "'lives' is not used, while"),
        (read_model_points, f"{POINTS},\nM,65,1,25\n", None, "column D has no header"),
        (read_model_points, f"{POINTS},duration\nM,65,1,2\n", None, "without a column 'guarantee'"),
        (read_model_points, f"{POINTS},months_to_escalation\nM,65,1,2\n", None, "without a column 'escalation'"),
        (read_model_points, f"{POINTS},reversion\nM,65,1,0.5\n", None, "row 2: 'reversion' has no effect"),
        (read_model_points, f"type,{POINTS},age_2\nsingle,M,65,1,60\n", None, "row 2: 'age_2' has no effect"),
        (read_assets, "asset,value,default rates\na,1,0.01\n", None, "'default rates' is not used, and 'default_rate'"),
        (read_assets, "asset,value,factor,loading\na,1,,2\n", None, "row 2: 'loading' has no effect"),
        (read_assets, "asset,value,market value\na,1,2\n", None, "'value' is read, and 'market value' is not"),
        (flows, "asset,Year 1,Yaer 2\nx,5,105\n", [5], "'Yaer 2' is not a year"),
        (flows, "asset,Year 1,Year 1\nx,5,105\n", [110], "columns headed Year 1 are added up"),
        (flows, "asset,year,amount,basis\nx,1,5,base\nx,1,4,stress\n", [9], "whatever their 'basis'"),
        (owed, "year,term,amount\n1,5,10\n2,9,10\n", [1, 2], "could each be the time, and the first is read"),
        (owed, "t,amount\n12,10\n120,10\n", [12, 120], "if it counts months"),
        (xs, "scenario,x\n1,5\n2,7\nmean,6\n", [5, 7, 6], "row 4: 'mean' is read as a scenario"),
        (xs, "x\n1\n2\n3\n4\n10\n", [1, 2, 3, 4, 10], "row 6: is the sum of the rows above"),
        (xs, "x,probability\n1,0.9\n2,0.1\n", [1, 2], "name it in `weights`"),
        (xs, "x,year\n1,1\n2,1\n3,1\n4,2\n", [1, 2, 3, 4], "time steps may be pooled"),
    ],
)
def test_read_with_a_warning(tmp_path, caplog, read, text, result, words):
    found = read(saved(tmp_path, text))
    assert words in caplog.text
    assert result is None or found == result


@pytest.mark.parametrize(
    ("read", "text", "result"),
    [
        (values, '# From the ledger, 2026\nasset,value,note\na,1,"two\nlines"\nb,2,5" pipe\n', [1, 2]),
        (values, "# of bonds,asset,value\n3,a,1\n", [1]),
        (values, "#,asset,value\n1,a,1\n", [1]),
        (values, "asset,value\n#1,1\n#2,2\n", [1, 2]),
        (values, "asset,value\na,1,\nb,2,\n", [1, 2]),
        (values, '"asset" "value"\n"1" "a b" 1\n"2" "c" 2\n', [1, 2]),
        (values, "NUMLINES,1\nVARIABLE_TYPES,T1,N\n!,asset,value\n*,a,1\n", [1]),
        (xs, "# x,y\n1.5,2\n3,4\n", [1.5, 3]),
        (xs, "scenario,time,x\n1,1,5\n2,1,6\n", [5, 6]),
        (xs, "year,x\n1,5\n2,6\n", [5, 6]),
        (owed, "t,calendar year,amount\n1,2027,10\n2,2028,10\n", [1, 2]),
        (owed, "date,t,amount\n2026-09-30,1,10\n2026-09-30,2,10\n", [1, 2]),
        (lambda sources: read_model_points(sources).count.tolist(), f",policy id,{POINTS}\n0,A1,M,65,1\n", [1]),
    ],
)
def test_read_with_nothing_to_say(tmp_path, caplog, read, text, result):
    assert read(saved(tmp_path, text)) == result
    assert not caplog.messages


def test_the_keys_that_a_warning_names_do_settle_it(tmp_path, caplog):
    assert values(saved(tmp_path, "a,1\nasset,value\nb,2\n", header=2)) == [2]
    assert owed(saved(tmp_path, "term,t,amount\n5,1,10\n9,2,10\n", ignore=("Term",))) == [1, 2]
    read_model_points(saved(tmp_path, f"{POINTS},lives\nM,65,1,25\n", ignore=("lives",)))
    assert not caplog.messages
    values(saved(tmp_path, "asset,value,lives\nb,2,1\n", ignore=("live",)))
    assert "no column 'live' to ignore. Did you mean 'lives'?" in caplog.text


def test_a_footer_is_found_when_it_starts_a_new_chunk_of_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("capmodel.files.tables.body._CHUNK", 3)
    assert values(saved(tmp_path, "asset,value\na,1\nb,2\nTotal,3\nSource: the ledger\n")) == [1, 2]
