"""A model, a proxy method and a stage are added in just the way that docs/architecture.md says."""

import json
import os
import re
import shutil
import subprocess
from graphlib import TopologicalSorter

import pyarrow.parquet as pq
import pytest

from tests.support import COMMAND, ROOT, kth_largest

RECIPE = r"```python\n# (\S+)\n(.*?)```\n\nIn `(\S+)`, add `(.*?)`\.\n"
CONFIG = """
risks: {scenarios: 1000, factors: {x: {dist: normal, mean: 0, sd: 1}}}
model: {type: square, size: 3}
proxy: {method: flat}
"""


def test_one_file_and_one_line_add_each(tmp_path):
    shutil.copytree(ROOT / "capmodel", tmp_path / "capmodel")
    recipes = re.findall(RECIPE, (ROOT / "docs" / "architecture.md").read_text(), re.DOTALL)
    assert len(recipes) == 3
    for file, code, registry, line in recipes:
        (tmp_path / file).write_text(code)
        text, changed = re.subn(r"(?m)^([)}])$", rf"    {line}\n\1", (tmp_path / registry).read_text(), count=1)
        assert changed
        (tmp_path / registry).write_text(text)
    (tmp_path / "config.yaml").write_text(CONFIG)

    def capmodel(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        done = subprocess.run([*COMMAND, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    summary = json.loads(capmodel("run", "config.yaml", "--out", "out", "--jobs", "1", "--json").stdout)
    losses = 3 * pq.read_table(tmp_path / "out" / "simulate" / "scenarios.parquet")["x"].to_numpy() ** 2
    assert (summary["scr"], summary["exact"]) == (kth_largest(losses, 0.995), True)
    assert summary["standard_error"] > 1  # the flat proxy's own is 0
    assert summary["stages"]["proxy-fit"]["method"] == "flat"
    assert summary["stages"]["worst-loss"]["loss"] == pytest.approx(losses.max())
    again = capmodel("worst-loss", "config.yaml", "--out", "out")
    assert "Worst loss" in again.stdout
    assert "worst-loss: up to date" in again.stderr


def test_every_path_on_the_architecture_page_exists():
    paths = re.findall(r"`(\w+/[\w/-]*(?:\.py)?)`", (ROOT / "docs" / "architecture.md").read_text())
    known = [path.as_posix() + "/" * path.is_dir() for top in ("capmodel", "tests") for path in (ROOT / top).rglob("*")]
    assert len(paths) > 50
    assert [
        path for path in paths if not any(each.endswith(f"/{path}") for each in [*known, "/capmodel/", "/tests/"])
    ] == []


def test_no_modules_import_one_another_in_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "capmodel").rglob("*.py")
    }
    imports = {module: set() for module in paths}
    for module, path in paths.items():
        for source, name in re.findall(r"from (capmodel\.[\w.]+) import (\w*)", path.read_text(encoding="utf-8")):
            imports[module].add(f"{source}.{name}" if f"{source}.{name}" in paths else source)
    assert set(TopologicalSorter(imports).static_order()) == set(paths)  # a circle raises CycleError
