"""No damage to a CSV changes what is read from it without a message.

Damage that leaves another sound table is beyond any reader: a changed digit, a row lost, an optional cell emptied.
"""

import dataclasses
import random
from datetime import date

import numpy as np
import pytest

from capmodel.errors import InputError
from capmodel.files.tables.annuities import read_model_points
from capmodel.files.tables.book import read_assets, read_cashflows, read_liabilities
from capmodel.files.tables.curves import read_curve
from capmodel.files.tables.matrices import read_correlations
from capmodel.files.tables.mortality import read_mortality
from capmodel.files.tables.scenarios import read_scenarios
from tests.files.tables.files import saved

TODAY = date(2026, 9, 30)
TRIALS = 6


def points(sources):
    return dataclasses.asdict(read_model_points(sources))


def assets(sources):
    found = read_assets(sources)
    return found.values, found.loadings, found.default_rates, found.eligible, found.factors is None


def flows(sources):
    return read_cashflows(sources, ["gilt", "bond", "loan"], TODAY)


def liabilities(sources):
    found = read_liabilities(sources, TODAY)
    return np.bincount(found.years, found.amounts)


def scenarios(sources):
    found = read_scenarios(sources)
    columns = found.whole()
    if not {"rate", "equity"} <= set(columns):
        raise InputError("a model refuses scenarios that lack its factors")
    return columns["rate"], columns["equity"], found.weights


TABLES = {
    "model points": (
        points,
        "id,sex,age,amount,count,guarantee,timing,note\nA,M,65,1200.5,25,5,arrears,ok\nB,F,70,800,3,,arrears,\n"
        "C,M,81,950,12,10,advance,see file\nD,F,59,40,7,2,arrears,ok",
    ),
    "assets": (
        assets,
        "asset,value,factor,loading,default_rate,eligible\ngilt,40.5,rate,1.5,,yes\nbond,18,spread,2,0.01,no\n"
        "loan,63,spread,0.5,0.02,no",
    ),
    "long cash flows": (flows, "asset,year,amount\ngilt,1,8.5\ngilt,2,108\nbond,1,20\nloan,3,75\nloan,4,12.25"),
    "cash flows by year": (flows, "asset,Year 1,Year 2,Year 3\ngilt,8.5,108,\nbond,20,,4\nloan,3,2,75"),
    "cash flows by asset": (flows, "year,gilt,bond,loan\n1,8.5,20,3\n2,108,,2\n3,,4,75"),
    "liabilities": (liabilities, "year,amount,note\n1,67.2,ok\n2,57.6,\n3,48,ok\n4,9.6,ok"),
    "curve": (
        lambda sources: read_curve(sources, TODAY, compounding="annual").discount(3),
        "year,spot_rate\n1,0.02\n2,0.035\n3,0.04\n5,0.05",
    ),
    "EIOPA's curves": (
        lambda sources: read_curve(sources, TODAY, country="Euro").discount(3),
        "Country,Euro,Norway\nUFR,3.3,3.3\n1,0.02,0.04\n2,0.035,0.05\n3,0.04,0.06\n4,0.05,0.07",
    ),
    "mortality": (
        lambda sources: read_mortality(sources, "male"),
        "age,male,female\n60,0.01,0.008\n61,0.02,0.015\n62,0.04,0.03\n63,0.5,0.4",
    ),
    "correlations": (
        lambda sources: read_correlations(sources, ["a", "b", "c"]),
        "factor,a,b,c\na,1,0.25,-0.5\nb,0.25,1,0.1\nc,-0.5,0.1,1",
    ),
    "scenarios": (
        scenarios,
        "scenario,rate,equity,weight\n1,0.01,-0.2,0.5\n2,-0.02,0.15,0.25\n3,0.005,0.3,0.125\n4,0.03,-0.45,0.125",
    ),
}


def inserted(text, addition, rng):
    at = rng.randrange(len(text) + 1)
    return text[:at] + addition + text[at:]


def a_line_changed(change):
    def damage(text, separator, rng):
        lines = text.split("\n")
        at = rng.randrange(len(lines))
        lines[at] = change(lines[at], separator, rng)
        return "\n".join(lines)

    return damage


def a_cell_changed(change):
    def in_line(line, separator, rng):
        cells = line.split(separator)
        at = rng.randrange(len(cells))
        cells[at : at + 1] = change(cells[at], rng)
        return separator.join(cells)

    return a_line_changed(in_line)


def one_removed(text, character, rng):
    at = rng.choice([at for at, each in enumerate(text) if each == character])
    return text[:at] + text[at + 1 :]


def misspelt_header(text, separator, rng):
    header, body = text.split("\n", 1)
    labels = header.split(separator)
    at = rng.randrange(len(labels))
    labels[at] = rng.choice(["", f"policy_{labels[at]}", labels[at][1:], f"{labels[at]}z", "other", rng.choice(labels)])
    return f"{separator.join(labels)}\n{body}"


def header_moved(text, _, rng):
    header, *rows = text.split("\n")
    rows.insert(rng.randrange(1, len(rows) + 1), header)
    return "\n".join(rows)


DAMAGE = {
    "a stray quote": lambda text, _, rng: inserted(text, '"', rng),
    "two quotes opening or closing cells": lambda text, separator, rng: a_cell_changed(lambda cell, _: [f'{cell}"'])(
        a_cell_changed(lambda cell, _: [f'"{cell}'])(text, separator, rng), separator, rng
    ),
    "a stray separator": lambda text, separator, rng: inserted(text, separator, rng),
    "a stray line break": lambda text, _, rng: inserted(text[:-1], rng.choice("\n\r"), rng) + text[-1],
    "a stray byte": lambda text, _, rng: inserted(text, rng.choice("\0\x1a\x0c\ufffd?#"), rng),
    "a separator lost": lambda text, separator, rng: one_removed(text, separator, rng),
    "a line break lost": lambda text, _, rng: one_removed(text, "\n", rng),
    "a cell lost": a_cell_changed(lambda cell, _: []),
    "an error in a cell": a_cell_changed(lambda _, rng: [rng.choice(["#N/A", "#REF!", "NaN", "NULL", "tbc", "###"])]),
    "a row commented out": a_line_changed(lambda line, _, rng: rng.choice(["# ", "#", "## ", "// "]) + line),
    "a row cut short": a_line_changed(lambda line, separator, rng: line[: rng.randint(1, line.rindex(separator))]),
    "a row headed Total": a_line_changed(lambda line, separator, _: "Total" + line[line.index(separator) :]),
    "a row with another separator": a_line_changed(lambda line, separator, _: line.replace(separator, "|")),
    "a misspelt header": misspelt_header,
    "the header lost": lambda text, *_: text.split("\n", 1)[1],
    "the header sorted among the rows": header_moved,
    "the file twice": lambda text, *_: f"{text}\n{text}",
}


def same(one, other):
    try:
        np.testing.assert_equal(one, other)
    except (AssertionError, ValueError):
        return False
    return True


@pytest.mark.parametrize("name", TABLES)
def test_no_damage_changes_a_result_in_silence(tmp_path, caplog, name):
    read, clean = TABLES[name]
    dialects = {",": clean, "\t": clean.replace(",", "\t"), ";": clean.replace(",", ";").replace(".", ",")}
    right = read(saved(tmp_path, clean))
    assert all(same(read(saved(tmp_path, text)), right) for text in dialects.values())
    assert not caplog.messages
    silent, told = [], 0
    for kind, damage in DAMAGE.items():
        rng = random.Random(f"{name}, {kind}")
        for _ in range(TRIALS):
            separator = rng.choice(list(dialects))
            text = damage(dialects[separator], separator, rng)
            caplog.clear()
            try:
                changed = not same(read(saved(tmp_path, text + "\n")), right)
            except InputError:
                told += 1
                continue
            if changed and not caplog.messages:
                silent.append((kind, text))
    assert not silent
    assert told > TRIALS * len(DAMAGE) / 3, "the damage is too slight to show anything"
