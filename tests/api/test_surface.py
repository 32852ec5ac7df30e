"""What users' programs can depend on. See "Compatibility" in docs/architecture.md."""

import dataclasses
import inspect
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from typer.main import get_command

import capmodel
from capmodel.cli.commands import app
from capmodel.commands import catalogue
from capmodel.files.config.reference import json_schema
from tests.support import EXAMPLES, ROOT

RECORD = Path(__file__).with_name("surface.json")
# Between them these write every table.
JOBS = [
    ("matching-paper", "run", "risks.scenarios=3000", "proxy.refine.pilot=500"),
    ("matching-paper", "plan", "risks.scenarios=3000", "proxy.refine.pilot=500"),
    ("python-model", "run", "proxy={method: given, loss: -300 * equity + 4800 * spread}", "risks.scenarios=2000"),
    ("python-model", "proxy-fit", "spend.runs=100"),
    ("with-profits", "run", "risks.scenarios=3000", "proxy.design.points=512", "proxy.check_inner=500"),
    ("annuity", "run", "risks.scenarios=2000", "proxy.design.points=256", "proxy.max_terms=20", "proxy.compare=lasso"),
    (
        "nonlife",
        "run",
        "risks.scenarios=50000",
        "stress.uncertainty.replications=5",
        "stress.uncertainty.scenarios=50000",
    ),
    ("non-life", "attribute", "risks.scenarios=2000"),
    ("reinsurance", "run", "risks.scenarios=2000"),
    ("stochastic", "bound", "risks.scenarios=2000", "spend.runs=80"),
    ("fat-tail", "proxy-fit", "proxy={method: network, layers: [4], steps: 100, design: {points: 50}}"),
    ("put", "run", "mlmc.budget=100000"),
]


def compare(part, found):
    recorded = json.loads(RECORD.read_text())
    assert set(recorded.get(part, [])) - set(found) == set(), "these are released, and must keep working"
    if os.environ.get("UPDATE_SURFACE"):
        recorded[part] = sorted(set(found))
        RECORD.write_text(json.dumps(recorded, indent=1, sort_keys=True) + "\n")
    assert set(found) - set(recorded.get(part, [])) == set(), "if these are meant, record them with UPDATE_SURFACE=1"


def test_commands_and_flags():
    found = []
    for name, command in get_command(app).commands.items():
        for at, each in enumerate(command.params):
            found += [
                f"{name} {flag}" if flag[0] == "-" else f"{name} argument {at + 1}"
                for flag in (*each.opts, *each.secondary_opts)
            ]
    compare("commands", found)


def test_config_keys_and_choices():
    schema = json_schema(catalogue().root)

    def walk(node, path):
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
        yield from (f"{path} = {each}" for each in node.get("enum", [node["const"]] if "const" in node else []))
        kind = node.get("properties", {}).get("type", {}).get("const")
        for key, child in node.get("properties", {}).items():
            inner = f"{path}{f'({kind})' if kind else ''}.{key}".lstrip(".")
            yield inner
            yield from walk(child, inner)
        for child in (*node.get("anyOf", ()), *node.get("oneOf", ()), *([node["items"]] if "items" in node else [])):
            yield from walk(child, path)
        if isinstance(node.get("additionalProperties"), dict):
            yield from walk(node["additionalProperties"], f"{path}.*")

    compare("config", list(walk(schema, "")))


def test_python_names_and_arguments():
    def arguments(name, function):
        for at, each in enumerate(inspect.signature(function).parameters.values()):
            default = "" if each.default is each.empty else f"={each.default!r}"
            yield f"{name}({'*' if each.kind is each.KEYWORD_ONLY else at + 1}: {each.name}{default})"

    found = list(capmodel.__all__)
    for name in capmodel.__all__:
        value = getattr(capmodel, name)
        if inspect.isfunction(value):
            found += arguments(name, value)
        elif dataclasses.is_dataclass(value):
            found += [f"{name}.{each.name}" for each in dataclasses.fields(value)]
        for key, member in vars(value).items() if inspect.isclass(value) else ():
            if not key.startswith("_"):
                found += [f"{name}.{key}", *(arguments(f"{name}.{key}", member) if inspect.isfunction(member) else ())]
    compare("python", found)


def outputs(folder):
    for path in folder.glob("*/*.parquet"):
        yield from (f"{path.parent.name}/{path.stem}: {name}" for name in pq.read_schema(path).names)
    for path in (*folder.glob("*/summary.json"), *folder.glob("summary.json")):
        yield from (f"{path.relative_to(folder)}: {key}" for key in json.loads(path.read_text()))


@pytest.mark.parametrize("job_spec", JOBS, ids=lambda each: f"{each[0]}-{each[1]}")
def test_output_columns_and_summary_keys(job_spec, tmp_path):
    example, stage, *overrides = job_spec
    capmodel.run(EXAMPLES / example / "config.yaml", stage, out=tmp_path, overrides=overrides, jobs=1)
    compare(f"outputs of {example}, {stage}", list(outputs(tmp_path)))


def test_outputs_of_a_new_quarter_and_its_diff(tmp_path):
    config, last = ROOT / "tests" / "api" / "format-1" / "regression.yaml", tmp_path / "last"
    capmodel.run(config, out=last, jobs=1)
    changes = ["valuation_date=2026-12-31", f"roll_forward.run={last}", "roll_forward.moves.a.shift=0.1"]
    capmodel.run(config, out=tmp_path / "next", overrides=changes, jobs=1)
    result = capmodel.diff(last, tmp_path / "next", explain=True, out=tmp_path / "next" / "diff")
    found = [each for each in outputs(tmp_path / "next") if each.startswith(("roll-forward", "diff"))]
    compare("outputs of roll-forward and diff", [*found, *(f"diff: {key}" for key in result)])


def test_outputs_of_a_group_its_change_and_its_history(job):
    shutil.copytree(ROOT / "tests" / "api" / "format-2", job.folder, dirs_exist_ok=True)
    job.config("""
    extends: learning.yaml
    valuation_date: 2026-12-31
    model: {parameters: {volume: 1.1}}
    capital: {further_levels: [90%]}
    balance_sheet: {charges: {operational: 3}, add_on: 1, mcr: {linear: 9}}
    outcome: {factors: {}, loss: 1}
    change: {from: learning.yaml, steps: {new business: [model.parameters.volume]}}
    """)
    job.run("run")
    job.run("change")
    history = capmodel.history("runs/learning", "out", out=job.out / "history")
    assert job.cli("ledger", "ledger", "--out", job.out / "history" / "ledger.parquet").code == 0
    found = [*outputs(job.out), *(f"history: {key}" for key in (*history, *history["runs"][0]))]
    compare("outputs of a group, change, history and ledger", found)


def test_outputs_of_credit_under_stress(tmp_path):
    config = EXAMPLES / "matching-book" / "credit.yaml"
    capmodel.run(config, "attribute", out=tmp_path, overrides=["risks.scenarios=300", "proxy=null"], jobs=1)
    compare("outputs of matching-book, credit", [each for each in outputs(tmp_path) if each.startswith("attribute")])


def test_outputs_of_calibrate(job):
    job.csv("past.csv", **dict(zip("ab", np.random.default_rng(1).normal(size=(2, 60)), strict=True)))
    assert job.cli("calibrate", "past.csv", "--out", job.out / "calibrate").code == 0
    compare("outputs of calibrate", list(outputs(job.out)))
