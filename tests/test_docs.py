"""The manual's commands run, and what it says of keys, tests and files is true."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from capmodel.api.examples import list_examples
from capmodel.cli.commands import app
from capmodel.commands import catalogue
from capmodel.files.config.reference import json_schema, markdown
from tests.support import EXAMPLES, ROOT, load_config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
COMMAND_PAGES = ROOT / "docs" / "reference" / "commands"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.stem
    )


@pages_with("sh")
def test_the_commands_shown_run(page, job, tmp_path):
    for folder in (ROOT / "configs", EXAMPLES):
        shutil.copytree(folder, tmp_path / folder.relative_to(ROOT))
    # The annuity book is slow to value, and its own tests run it at full size.
    annuity = tmp_path / EXAMPLES.relative_to(ROOT) / "annuity" / "config.yaml"
    annuity.write_text(
        annuity.read_text().replace("scenarios: 100_000", "scenarios: 10_000") + "attribute: {window: 10}\n"
    )
    # The copy is only data. It must not be taken for the package, nor run in its place.
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "PYTHONSAFEPATH": "1"}
    commands = [line for block in blocks(page, "sh") for line in block.splitlines()]
    if page.stem == "python-api":
        (tmp_path / "shown.py").write_text("\n".join(blocks(page, "python")))
        commands.append("python shown.py")
    for command in commands:
        words, _, status = command.partition("# exits ")
        # Starting Python takes longer than most of them, so only the README's and those that need a shell get one.
        if words.startswith("capmodel ") and page.stem != "README" and not set(words) & set("<>|*$;&"):
            outcome = job.cli(*shlex.split(words, comments=True)[1:])
            code, error = outcome.code, outcome.err
        else:
            done = subprocess.run(command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True)
            code, error = done.returncode, done.stderr
        assert code == int(status or 0), f"{command}\n{error}"
    if page.stem == "connect-your-model":
        found = [json.loads(path.read_text()) for path in tmp_path.glob("runs/*/*/target-exact/summary.json")]
        assert [(each["scr"], each["exact"]) for each in found] == [(found[0]["scr"], True)] * 3


@pages_with("yaml")
def test_the_configs_shown_are_valid(page, tmp_path):
    for block in blocks(page, "yaml"):
        if re.match(r"# \w+\.yaml", block):
            continue  # a file that tests/test_transcripts.py saves and runs
        if block.startswith("curve:"):
            texts = [
                f"model:\n  type: matching\n  assets: a\n  cashflows: b\n  liabilities: c\n  {line}"
                for line in block.splitlines()
            ]
        elif block.startswith("table:"):
            texts = [f"model:\n  type: annuity\n  model_points: a\n  curve: b\n  male: &m\n    {block}  female: *m"]
        else:
            texts = [f"{block}seed: 7"]
        for text in texts:
            (tmp_path / "shown.yaml").write_text(text)
            assert load_config(tmp_path / "shown.yaml").settings.model_fields_set


def test_the_generated_pages_are_up_to_date():
    assert (ROOT / "docs" / "reference" / "config.md").read_text() == markdown(catalogue().root), "run `make docs`"
    shipped = json.loads((ROOT / "docs" / "config.schema.json").read_text())
    for name, section in json_schema(catalogue().root)["$defs"].items():
        assert list(shipped["$defs"][name]["properties"]) == list(section["properties"]), "run `make docs`"


def test_every_command_and_example_is_documented():
    commands = {each.name or each.callback.__name__ for each in app.registered_commands}
    assert {page.stem for page in (COMMAND_PAGES).iterdir()} == commands
    assert all(f"`{name}`" in (COMMAND_PAGES / "init.md").read_text() for name in list_examples())


def test_the_tests_that_the_methods_cite_exist():
    written = {
        name for path in (ROOT / "tests").rglob("test_*.py") for name in re.findall(r"def (test_\w+)", path.read_text())
    }
    cited = set(re.findall(r"`(test_\w+)`", (ROOT / "docs" / "methods" / "sources.md").read_text()))
    assert cited
    assert cited <= written


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], anchor
