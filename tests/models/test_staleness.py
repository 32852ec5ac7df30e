"""An edited model never serves its old results: its identity sees the edit, or a spot check does."""

import json
import os
import sys

import numpy as np
import pytest

from capmodel.engine.spot_check import _noise_margin
from capmodel.models.connectors.command import CommandSettings
from tests.support import TWO_NORMALS, parquet_bytes

SMALL = TWO_NORMALS.replace("4000", "20")
SCRIPT = """
import sys
K = 100
rows = [line.split(",") for line in open(sys.argv[1])][1:]
open(sys.argv[2], "w").write("scenario,loss\\n" + "".join(f"{n},{K * float(a)}\\n" for n, a, _ in rows))
"""
USES_HELPER = SCRIPT.replace("K = 100", "from helper import K")
SLOTS = ["{scenarios}", "{results}"]
PYTHON = ["{python}", "-S"]
# Its scale is in a file that the config does not mention.
HIDDEN = """
import numpy as np, os
def loss(f):
    open("calls.txt", "a").write(f"{np.size(f['a'])}\\n")
    return float(open("scale.txt").read()) * f["a"] + NOISE
"""
FUNCTION = "model: {type: python, function: heavy.py:loss}"


def command(words, **more):
    return "model: " + json.dumps({"type": "command", "command": words, **more})


def calls(job):
    return sum(map(int, (job.folder / "calls.txt").read_text().split()))


def after_checks(first, runs):
    """Spot checks change no figure but the count of all that was paid."""
    return first | {"heavy_runs_in_all_stages": runs}


def ways_to_name_a_command(folder):
    """The command, its files, and the one of them that holds K."""
    shebang = f"#!{sys.executable} -S"
    joined = USES_HELPER.replace("import sys", 'import os, sys\nsys.path.insert(0, os.path.join("src", "lib"))')
    return {
        "module": ([*PYTHON, "-m", "value", *SLOTS], {"value.py": SCRIPT}),
        "package": ([*PYTHON, "-m", "firm", *SLOTS], {"firm/__main__.py": USES_HELPER, "helper.py": "K = 100"}),
        "shell": (["sh", "-c", f"{sys.executable} -S value.py {' '.join(SLOTS)}"], {"value.py": SCRIPT}),
        "cd": (["sh", "-c", f"cd src && {sys.executable} -S value.py {' '.join(SLOTS)}"], {"src/value.py": SCRIPT}),
        "path": (["firm-model", *SLOTS], {"bin/firm-model": shebang + SCRIPT}),
        "wrapper": (
            ["./run.sh", *SLOTS],
            {"run.sh": f'#!/bin/sh\nexec {sys.executable} -S {folder}/src/value.py "$@"', "src/value.py": SCRIPT},
        ),
        "no suffix": (["./value", *SLOTS], {"value": shebang + USES_HELPER, "helper.py": "K = 100"}),
        "joined path": ([*PYTHON, "value.py", *SLOTS], {"value.py": joined, "src/lib/helper.py": "K = 100"}),
    }


@pytest.mark.parametrize("way", ways_to_name_a_command(""))
def test_an_edit_is_seen_however_the_command_is_named(job, monkeypatch, way):
    monkeypatch.setenv("PATH", f"{job.folder / 'bin'}{os.pathsep}{os.environ['PATH']}")
    words, files = ways_to_name_a_command(job.folder)[way]
    for name, text in files.items():
        job.write(name, text).chmod(0o755)
    job.config(SMALL, command(words, spot_check="never"))
    first = job.run("simulate")
    assert "code" not in str(first["warnings"])
    job.write(name, text.replace("K = 100", "K = 2000"))
    assert job.run("simulate")["scr"] == pytest.approx(20 * first["scr"])
    assert name.rpartition("/")[2] in job.cli("check", "config.yaml", "--json").json["identity_covers"]


def test_a_function_that_joins_its_import_path_is_covered_and_the_report_says_so(job):
    code = "import sys, pathlib\nsys.path.append(str(pathlib.Path(__file__).parent / 'src' / 'lib'))\n"
    job.write("heavy.py", code + "from far_helper import K\nsys.path.pop()\ndef loss(f):\n    return K * f['a']")
    job.write("src/lib/far_helper.py", "K = 100")
    job.config(SMALL, FUNCTION)
    first = job.run("simulate")["scr"]
    job.write("src/lib/far_helper.py", "K = 2000")
    assert job.run("simulate")["scr"] == pytest.approx(20 * first)
    assert "the code in heavy.py, far_helper.py" in job.cli("check", "config.yaml").out
    job.cli("report", "out")
    assert "the code in heavy.py, far_helper.py" in (job.out / "report.html").read_text()


def test_code_that_cannot_be_found_gets_a_warning_and_a_spot_check(job, monkeypatch, tmp_path_factory):
    script = tmp_path_factory.mktemp("far") / "value.py"
    script.write_text(SCRIPT)
    monkeypatch.setenv("FIRM_MODEL", str(script))
    job.config(SMALL, command(["sh", "-c", f'{sys.executable} -S "$FIRM_MODEL" {" ".join(SLOTS)}']))
    first = job.run("simulate")
    for warnings in (first["warnings"], job.cli("check", "config.yaml", "--json").json["warnings"]):
        assert sum("`model.inputs`" in each and "`model.version`" in each for each in warnings) == 1
    script.write_text(SCRIPT.replace("100", "2000"))
    assert "has changed in a way that its identity does not cover" in job.refusal("simulate")
    second = job.run("simulate", f"model.inputs={script}")
    assert second["scr"] == pytest.approx(20 * first["scr"])
    assert "code" not in str(second["warnings"])


@pytest.mark.parametrize("edited", [False, True])
def test_a_ledger_whose_identity_missed_the_code_serves_after_one_spot_check(job, monkeypatch, edited):
    job.write("value.py", SCRIPT)
    job.config(SMALL, command([*PYTHON, "-m", "value", *SLOTS], spot_check="never"))
    with monkeypatch.context() as released:
        released.setattr(CommandSettings, "further_code_files", lambda _: [])
        first = job.run("simulate")["scr"]
    if edited:
        job.write("value.py", SCRIPT.replace("100", "2000"))
        assert "has changed" in job.refusal("simulate", "model.spot_check=auto")
        return
    assert "spot check: agrees" in job.attempt("simulate", "model.spot_check=auto").err
    assert job.manifest("simulate")["new_heavy_runs"] == 0
    assert "spot check" not in job.attempt("simulate", "model.spot_check=auto").err
    job.write("value.py", SCRIPT.replace("100", "2000"))
    assert job.run("simulate")["scr"] == pytest.approx(20 * first)


@pytest.mark.parametrize("undone", ["later", "within the batch"])
def test_a_model_edited_during_a_run_stops_it_before_anything_is_stored(job, undone):
    restore = "open('helper.py', 'w').write('K = 100')" if undone != "later" else "pass"
    editing = f"""
import os
if os.path.exists("edit") and "\\n11," in open(sys.argv[1]).read():
    open("helper.py", "w").write("K = 2000")
    K = 2000
    {restore}
"""
    job.write("value.py", USES_HELPER.replace("rows = [", editing + "rows = ["))
    job.write("helper.py", "K = 100")
    job.write("edit", "")
    job.config(SMALL, command([*PYTHON, "-B", "value.py", *SLOTS], batch=10))
    assert "helper.py: was saved during the run" in job.refusal("simulate", code=4)
    (job.folder / "edit").unlink()
    job.write("helper.py", "K = 100")
    job.run("simulate")
    assert job.manifest("simulate")["new_heavy_runs"] == 10
    np.testing.assert_array_equal(job.table("simulate/losses")["loss"], 100 * job.table("simulate/scenarios")["a"])


@pytest.fixture
def hidden(job):
    job.write("heavy.py", HIDDEN.replace("NOISE", "0"))
    job.write("scale.txt", "100")
    job.config(SMALL, FUNCTION)
    return job


def test_a_spot_check_is_made_for_a_reason_and_is_said_and_counted_and_changes_no_byte(hidden):
    first = hidden.run("simulate")
    before = parquet_bytes(hidden.out)
    hidden.write("scale.txt", "100")
    hidden.run("simulate", "--force")
    assert calls(hidden) == 20
    hidden.write("scale.txt", "100.0")
    outcome = hidden.attempt("simulate", "--force")
    assert "since scale.txt changed" in outcome.err
    assert (outcome.json, parquet_bytes(hidden.out)) == (after_checks(first, 21), before)
    hidden.run("simulate")
    (listed,) = hidden.cli("ledger", "out", "--json").json["models"]
    assert (calls(hidden), listed["results"], listed["spot_check_runs"]) == (21, 20, 1)


def test_an_unlisted_file_that_changes_the_model_stops_every_run_until_it_is_undone(hidden):
    first = hidden.run("simulate")
    hidden.write("scale.txt", "100.1")
    for _ in range(2):
        assert "`model.version`" in hidden.refusal("simulate")
    assert "since the last one failed, but the cap is spent" in hidden.refusal("simulate", "spend.runs=25")
    hidden.write("scale.txt", "100")
    assert hidden.run("simulate") == after_checks(first, calls(hidden))


def test_the_models_own_log_is_no_reason_for_a_check(hidden):
    hidden.write("calls.txt", "0\n")
    for _ in range(2):
        hidden.run("simulate")
    assert calls(hidden) == 20


def test_a_ledger_untested_for_a_day_is_tested(hidden):
    hidden.run("simulate")
    (path,) = hidden.out.glob("ledger/*/spot-checks.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"trusted_since": "2020-01-01T00:00:00+00:00"}))
    for _ in range(2):
        hidden.run("simulate")
    assert calls(hidden) == 21


@pytest.mark.parametrize("cap", [20, 23])
def test_spot_checks_never_pass_a_cap(hidden, cap):
    codes = [hidden.attempt("simulate", f"spend.runs={cap}", "model.spot_check=always").code for _ in range(6)]
    assert codes == [0] * (cap - 19) + [2] * (25 - cap)
    assert calls(hidden) == cap


def test_a_routine_check_neither_takes_a_stages_runs_nor_stops_a_run(hidden):
    first = hidden.run("simulate", "spend.runs=22")
    (path,) = hidden.out.glob("ledger/*/spot-checks.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"trusted_since": "2020-01-01T00:00:00+00:00"}))
    outcome = hidden.attempt("simulate", "spend.runs=22")
    assert (outcome.code, outcome.json, calls(hidden)) == (0, first, 20)
    assert "a spot check is due" in outcome.err


LEARNING = ("risks.scenarios=2000", "proxy.method=learning")


@pytest.mark.parametrize(("scale", "edited"), [("100.0", False), ("200", True)])
def test_a_spent_cap_gives_no_figure_from_a_suspect_model_and_one_more_run_settles_it(hidden, scale, edited):
    first = hidden.run("bound", *LEARNING, "spend.runs=30")
    hidden.write("scale.txt", scale)
    message = hidden.refusal("bound", *LEARNING, "spend.runs=30")
    assert all(each in message for each in ("scale.txt", "`spend.runs` to 31", "model.spot_check=never"))
    assert hidden.run("bound", *LEARNING, "spend.runs=30", "model.spot_check=never") == first
    if edited:
        message = hidden.refusal("bound", *LEARNING, "spend.runs=31")
        assert all(each in message for each in ("has changed", "`spend.runs` to 35"))
    else:
        for _ in range(2):
            assert hidden.run("bound", *LEARNING, "spend.runs=31")["scr"] == first["scr"]
    assert calls(hidden) == 31


@pytest.mark.parametrize("cap", ["spend.runs=30", "spend={runs: 30, trips: 2}"])
def test_an_empty_capped_folder_checks_a_shared_ledger_before_it_reads_or_adds_to_it(hidden, cap):
    shared = (*LEARNING, cap, "ledger=shared")
    hidden.run("bound", *shared)
    hidden.write("scale.txt", "200")
    assert "has changed" in hidden.refusal("bound", *shared, "seed=2", out="second")
    assert hidden.cli("ledger", "shared", "--json").json["models"][0]["results"] == 30
    hidden.write("scale.txt", "100")
    before = calls(hidden)
    assert hidden.run("bound", *shared, "seed=2", out="third")["heavy_runs_in_all_stages"] == 30
    assert calls(hidden) - before == 30


def test_another_config_beside_the_model_is_no_part_of_it_but_its_own_yaml_may_be(hidden):
    hidden.write("next.yaml", "extends: config.yaml\nseed: 2")
    hidden.write("assumptions.yaml", "model: {lapses: 0.1}")
    first = hidden.run("simulate", "spend.runs=20")
    hidden.write("next.yaml", "extends: config.yaml\nseed: 30")
    assert hidden.run("simulate", "spend.runs=20") == first
    hidden.write("assumptions.yaml", "model: {lapses: 0.25}")
    assert "assumptions.yaml changed" in hidden.refusal("simulate", "spend.runs=20")


def test_the_steps_of_a_change_are_checked_within_the_cap_that_they_share(hidden):
    hidden.write("old.yaml", SMALL + FUNCTION)
    hidden.config(SMALL.replace("sd: 1}, b", "sd: 2}, b"), FUNCTION, "change: {from: old.yaml}\nspend: {runs: 40}")
    first = hidden.run("change")
    hidden.write("scale.txt", "100.0")
    assert "by 2 for each step" in hidden.refusal("change")
    assert hidden.run("change", "spend.runs=44")["closing_scr"] == first["closing_scr"]
    assert calls(hidden) == 41


def test_a_raised_cap_pays_for_a_check_before_the_learner_adds_an_edited_models_results(hidden):
    hidden.run("proxy-fit", *LEARNING, "spend.runs=30")
    hidden.write("scale.txt", "200")
    assert "has changed" in hidden.refusal("proxy-fit", *LEARNING, "spend.runs=40")
    (listed,) = hidden.cli("ledger", "out", "--json").json["models"]
    assert (listed["results"], listed["spot_check_runs"]) == (30, 4)
    hidden.write("scale.txt", "100")
    hidden.run("proxy-fit", *LEARNING, "spend.runs=45")
    assert 35 < calls(hidden) <= 45


@pytest.mark.parametrize(
    "noise",
    [
        "np.random.default_rng(os.path.getsize('calls.txt')).normal(size=len(f['a']))",
        "np.random.default_rng(os.path.getsize('calls.txt')).normal()",
        "np.random.default_rng(7).normal(size=len(f['a']))",
    ],
    ids=["fresh", "shared by a call", "seeded alike in each call"],
)
def test_a_noisy_model_is_not_taken_for_an_edited_one_but_its_edit_is_seen(hidden, noise):
    hidden.write("heavy.py", HIDDEN.replace("NOISE", noise))
    first = hidden.run("simulate")
    for _ in range(4):
        assert hidden.run("simulate", "model.spot_check=always") == after_checks(first, calls(hidden))
    hidden.write("scale.txt", "2000")
    assert "has changed" in hidden.refusal("simulate")


def test_stated_noise_saves_the_repeats(hidden):
    hidden.write("heavy.py", HIDDEN.replace("NOISE", "np.random.default_rng(7).normal(size=len(f['a']))"))
    for _ in range(2):
        hidden.run("simulate", "model.noise=1", "model.spot_check=always")
    assert calls(hidden) == 21


def test_the_margin_for_noise_is_the_prediction_interval_in_the_tables():
    found = np.array([1.0, 2.0, 4.0, 7.0])
    assert _noise_margin(found, 0) == pytest.approx(28.0 * np.sqrt(7 * 1.25), rel=1e-3)  # t with 3 df, at 0.005%


def test_a_model_that_cannot_run_here_still_has_its_ledger(hidden):
    first = hidden.run("simulate")
    (hidden.folder / "scale.txt").unlink()
    outcome = hidden.attempt("simulate", "model.spot_check=always")
    assert "the spot check could not be made" in outcome.err
    assert outcome.json == after_checks(first, 21)


def test_a_shared_ledger_is_no_input(job):
    job.write("old.yaml", SMALL + "model: {type: formula, loss: a}")
    job.config(SMALL, "model: {type: formula, loss: 2 * a}\nledger: shared\nchange: {from: old.yaml}")
    job.run("change")
    job.run("run")
    job.run("simulate", "seed=2", out="other")
    job.run("simulate")
    assert (job.out / "report.html").is_file()
    assert "ledger" not in json.loads((job.out / "run.json").read_text())["inputs"]
