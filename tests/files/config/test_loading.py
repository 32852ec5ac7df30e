import jsonschema
import pytest
import yaml

from capmodel.commands import catalogue
from capmodel.errors import InputError
from capmodel.files.config.reference import json_schema
from tests.support import EXAMPLES, TWO_NORMALS, load_config


def settings(job, *parts, overrides=()):
    return load_config(job.config(*parts), overrides).settings


@pytest.mark.parametrize("written", ["1e6", "1_000_000", "1,000,000", "1 000 000", "1.0E+6"])
@pytest.mark.parametrize("layout", ["risks:\n  scenarios: {}\n  factors: {}", "risks: {{scenarios: {}, factors: {}}}"])
def test_pitfall_1_numbers_and_names_are_what_was_meant(job, written, layout):
    found = settings(
        job, layout.format(written, "{NO: {dist: normal}, on: {dist: normal}}"), "seed: 010\ncapital: {level: 99.5%}"
    )
    assert (found.risks.scenarios, list(found.risks.factors), found.seed, found.capital.level) == (
        10**6,
        ["NO", "on"],
        10,
        0.995,
    )


def test_a_formula_with_commas_may_stand_in_braces(job):
    found = settings(job, "model: {type: formula, loss: 3 * max(equity - 1, 0) + min(a, b, 0) ** 2, version: 2}")
    assert (found.model.loss, found.model.version) == ("3 * max(equity - 1, 0) + min(a, b, 0) ** 2", "2")


def test_pitfall_2_a_key_given_twice(job):
    with pytest.raises(InputError, match="config.yaml, line 3: 'seed' is given twice; the first is at .*line 1"):
        settings(job, "seed: 1\nname: x\nseed: 2")


def test_pitfall_2_every_mistake_is_listed_with_its_line_and_the_nearest_key(job):
    with pytest.raises(InputError) as refusal:
        settings(job, "sead: 1\ncapital:\n  level: 99.5\nmodel:\n  type: formula\n  los: a\nproxy: {method: chebychev}")
    lines = str(refusal.value).splitlines()
    for words in (
        ("line 1", "'seed'"),
        ("line 3", "99.5%"),
        ("line 6", "model.los", "'loss'"),
        ("line 7", "'chebyshev'"),
    ):
        assert any(all(word in line for word in words) for line in lines), (words, lines)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_yaml_as_saved_on_windows(job, encoding):
    path = job.folder / "config.yaml"
    path.write_bytes("name: café\r\nrisks:\r\n\tfile: data\\scenarios.csv\r\n".encode(encoding))
    found = load_config(path).settings
    assert (found.name, found.risks.file[0].file) == ("café", job.folder / "data" / "scenarios.csv")


def test_a_config_states_only_what_changed_and_paths_follow_the_file_that_says_them(job):
    job.write(
        "old/base.yaml",
        TWO_NORMALS
        + "  copula: {correlation: corr.csv}\nproxy: {method: given, loss: a}\nmodel: {type: python, function: m.py:f}",
    )
    found = settings(
        job, "extends: old/base.yaml\nproxy: null\nrisks: {factors: {b: {sd: 2}}}", overrides=["risks.scenarios=1e3"]
    )
    assert (found.proxy, found.risks.scenarios, found.risks.factors["b"].sd, found.risks.factors["b"].mean) == (
        None,
        1000,
        2,
        0,
    )
    assert found.risks.copula.correlation[0].file.parent == found.model.folder == job.folder / "old"
    assert settings(job, "extends: old/base.yaml\nmodel: {type: formula, loss: a}").model.loss == "a"


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}, *a{i}]\n" for i in range(30)),
        "a: &a [*a]",
        "a: " + "[" * 3000 + "]" * 3000,
        "extends: config.yaml",
        "risks: {factors: {" + ", ".join(f"f{i}: {{dist: normal}}" for i in range(2001)) + "}}",
    ],
    ids=["aliases", "cycle", "depth", "extends", "factors"],
)
def test_limits_are_enforced(job, text):
    with pytest.raises(InputError, match="more than|at most"):
        settings(job, text)


def test_the_schema_accepts_every_example_and_rejects_a_misspelt_key():
    validator = jsonschema.Draft202012Validator(json_schema(catalogue().root))
    for path in EXAMPLES.glob("*/config.yaml"):
        document = yaml.safe_load(path.read_text())
        validator.validate(document | {"valuation_date": "2026-09-30"})
    assert not validator.is_valid({"risks": {"scenario": 5}})
