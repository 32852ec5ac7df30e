import numpy as np
import pytest

from capmodel.errors import InputError
from capmodel.files.store import ledger as ledger_module
from capmodel.files.store.files import csv_text, strict
from capmodel.files.store.ledger import Ledger, scenario_keys
from capmodel.files.store.parquet import StoredTable, TableWriter


def test_pitfall_16_parquet_bytes_do_not_depend_on_the_chunks(tmp_path):
    values = np.random.default_rng(0).normal(size=300_000)
    for chunks in (1, 7):
        with TableWriter(tmp_path / f"{chunks}.parquet") as writer:
            for part in np.array_split(values, chunks):
                writer.append({"a.b": part, "label": np.where(part > 0, "up", "down").astype(object)})
    assert (tmp_path / "1.parquet").read_bytes() == (tmp_path / "7.parquet").read_bytes()
    rows = np.array([299_999, 5, 70_000, 5])
    np.testing.assert_array_equal(StoredTable(tmp_path / "7.parquet").rows(rows, ["a.b"])["a.b"], values[rows])


def test_json_is_strict_and_says_why():
    found = strict({"a": np.float64("inf"), "b": np.nan, "b_reason": "mine", "c": [np.int64(1)]})
    assert found == {"a": None, "a_reason": "infinite", "b": None, "b_reason": "mine", "c": [1]}


def test_text_stays_text_in_a_spreadsheet():
    assert csv_text({"=name": ["=1+1", "@x", "-y"], "n": [-1.5, 0.1, 2]}) == "'=name,n\n'=1+1,-1.5\n'@x,0.1\n'-y,2\n"


def test_keys_follow_names_and_values_and_not_the_order_of_columns():
    a, b = np.array([1.0, 0.0, 2.0, 1.0]), np.array([2.0, 5.0, 1.0, np.nextafter(2, 3)])
    keys = scenario_keys({"a": a, "b": b})
    np.testing.assert_array_equal(keys, scenario_keys({"b": b, "a": np.where(a == 0, -0.0, a)}))
    assert len(np.unique([*keys.ravel(), *scenario_keys({"a": a, "c": b}).ravel()])) == 16


def test_a_ledger_is_a_mapping_that_keeps_its_good_part(tmp_path, caplog):
    ledger, x = Ledger(tmp_path, {}), np.arange(100.0)
    for part in np.array_split(x[:90], 9):
        ledger.add(scenario_keys({"x": part}), {"loss": 2 * part})
    for each in (ledger, Ledger(tmp_path, {})):
        found, values = each.find(scenario_keys({"x": x[::-1]}))
        np.testing.assert_array_equal(values["loss"][found], 2 * x[89::-1])
    victim = next(tmp_path.glob("*.arrow"))
    victim.write_bytes(victim.read_bytes()[:-9])
    assert Ledger(tmp_path, {}).find(scenario_keys({"x": x}))[0].sum() == 80
    assert "damaged" in caplog.text


def test_a_ledger_from_a_later_format_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger_module, "FORMAT_VERSION", 99)
    Ledger(tmp_path, {}).add(scenario_keys({"x": np.ones(1)}), {"loss": np.ones(1)})
    with pytest.raises(InputError, match="format version 99"):
        Ledger(tmp_path, {})
