"""What the tests share: a job folder driven through the command line, and a few plain references."""

import csv
import json
import math
import shutil
import sys
import textwrap
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from typer.main import get_command

from capmodel.cli.commands import app
from capmodel.commands import catalogue

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "capmodel" / "examples"
CASES = ROOT / "tests" / "cases"
COMMAND = [sys.executable, "-m", "capmodel"]
CLI = get_command(app)  # built once, as that takes longer than many commands do
TWO_NORMALS = """
seed: 1
risks:
  scenarios: 4000
  factors: {a: {dist: normal, mean: 0, sd: 1}, b: {dist: normal, mean: 0, sd: 1}}
"""


def load_config(path, overrides=()):
    return catalogue().load(path, overrides)


def public_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs the public file {name} in ../shared/data, which is not ours to ship")
    return path


def kth_largest(losses, level):
    return np.sort(losses)[-math.ceil((1 - Fraction(str(level))) * len(losses))]


def read_csv(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def csv_column(path, name):
    return np.array([float(row[name]) for row in read_csv(path)])


def parquet_bytes(folder):
    found = {str(path.relative_to(folder)): path.read_bytes() for path in sorted(folder.glob("*/*.parquet"))}
    assert found
    return found


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not strict JSON"))


@dataclass
class Job:
    """A folder with a config.yaml, whose runs go to `out`."""

    folder: Path
    capture: object

    @property
    def out(self):
        return self.folder / "out"

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
        return path

    def config(self, *parts):
        return self.write("config.yaml", "\n".join(textwrap.dedent(part).strip("\n") for part in parts) + "\n")

    def csv(self, name, **columns):
        rows = zip(*(np.asarray(each).tolist() for each in columns.values()), strict=True)
        return self.write(name, "\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)]) + "\n")

    def example(self, name):
        shutil.copytree(EXAMPLES / name, self.folder, dirs_exist_ok=True)
        return self

    def cli(self, *arguments):
        self.capture.readouterr()
        with pytest.raises(SystemExit) as stop:
            CLI([str(each) for each in arguments], prog_name="capmodel")
        return Outcome(stop.value.code, *self.capture.readouterr())

    def attempt(self, command, *changes, out="out", jobs=1, config="config.yaml"):
        """Each change is a flag, or KEY=VALUE for --set."""
        flags = [word for each in changes for word in ([each] if each.startswith("--") else ["--set", each])]
        return self.cli(command, config, "--out", out, "--jobs", jobs, "--json", "--debug", *flags)

    def run(self, command, *changes, code=0, **options):
        outcome = self.attempt(command, *changes, **options)
        assert outcome.code == code, outcome.err
        return outcome.json

    def refusal(self, command, *changes, code=2, **options):
        """The message, without the traceback before it."""
        outcome = self.attempt(command, *changes, **options)
        assert outcome.code == code, outcome.err
        return outcome.err.rpartition("\nerror: ")[2]

    def table(self, name, out="out"):
        table = pq.read_table(self.folder / out / f"{name}.parquet")
        return {column: table[column].to_numpy() for column in table.column_names}

    def rows(self, name, /, out="out", **wanted):
        rows = pq.read_table(self.folder / out / f"{name}.parquet").to_pylist()
        return [row for row in rows if all(row[key] == value for key, value in wanted.items())]

    def manifest(self, stage, out="out"):
        return json.loads((self.folder / out / stage / "manifest.json").read_text())
