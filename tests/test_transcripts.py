"""The manual's `console` blocks run, and print what they show.

`make transcripts` writes what they print into the pages. Output that ends in `...` is cut after its first paragraph,
and a command that is shown with no output is only run. A block whose first line is `# NAME` is a file to be saved.
"""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.support import ROOT

REFRESH = bool(os.environ.get("UPDATE_TRANSCRIPTS"))
PAGES = [page for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")) if "```console" in page.read_text()]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
FIGURE = re.compile(r"(?<![\w.])[+-]?\d(?:[\d,]*\d)?(?:\.\d+)?")
# Another processor rounds otherwise, and the learner then draws other scenarios. These follow the draws closely.
LOOSE = (
    *("Heavy runs", "Stopped", "Could have been missed", "Proxy-error interval", "Biting scenario", "Diversification"),
    *("Losing all own funds", "way ", "2026-"),
)


def save(block):
    name, comma, _ = re.match(r"# ([\w.]+)(,?)(.*)", block).groups()
    kept = Path(name).read_text() if comma else ""
    for key in re.findall(r"^\w+:", block, re.MULTILINE):
        kept = re.sub(rf"^{key}.*\n", "", kept, flags=re.MULTILINE)
    Path(name).write_text(kept + block)


def printed(job, command):
    if command == "make run":
        command = re.search(r"^run:.*\n\t\$\(BIN\)/(.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1] + " --quiet"
    program, *words = shlex.split(command)
    assert program == "capmodel"
    outcome = job.cli(*words, *(["--jobs", "1"] if words[0] in ("run", "simulate", "change") else []))
    assert outcome.code == 0, outcome.err
    return outcome.err + outcome.out


def lines_of(text):
    """Warnings, intervals in brackets and two kinds of line come and go with the learner's draws."""
    lines = (" ".join(re.sub(r" \([^)]*\d to [^)]*\)", "", line).split()) for line in text.splitlines())
    return [line for line in lines if not line.startswith(("warning:", "Surprises", "Stand-alone SCRs confirmed"))]


def assert_alike(found, shown, tolerance):
    found, shown = lines_of(found), lines_of(shown)
    advice = "if the change is meant, run `make transcripts`, and read the text around the new output"
    assert [FIGURE.sub("#", line) for line in found] == [FIGURE.sub("#", line) for line in shown], advice
    for pair in zip(found, shown, strict=True):
        now, then = ([float(each.replace(",", "")) for each in FIGURE.findall(line)] for line in pair)
        if not pair[0].startswith(LOOSE):
            assert now == pytest.approx(then, rel=tolerance, abs=1.5), f"{pair[0]}: {advice}"


def transcript(job, block):
    """The block as it is now."""
    lines = ""
    for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
        found = printed(job, command)
        if shown.endswith("...\n"):
            found = found.split("\n\n")[0] + "\n...\n"
        if shown and not REFRESH:
            # A figure from too few runs is meant to be rough.
            assert_alike(found, shown, 0.25 if "raise `spend`" in shown else 0.03)
        lines += f"$ {command}\n{found if shown else ''}"
    return lines


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_output_shown_is_what_is_printed(page, job):
    life = shutil.copytree(ROOT / "configs" / "life", job.folder / "configs" / "life")
    # These configs take minutes. The README's figures hold at a tenth of its scenarios, and no others are shown.
    smaller = (
        {"1_000_000": "100_000"} if page.stem == "README" else {"1_000_000": "2_000", "400}": "30}", "600}": "150}"}
    )
    for path in () if REFRESH and page.stem == "README" else life.glob("*.yaml"):
        path.write_text(re.sub("|".join(smaller), lambda size: smaller[size[0]], path.read_text()))

    def followed(match):
        language, block = match.groups()
        if language == "console":
            return f"```console\n{transcript(job, block)}```"
        if re.match(r"# \w+\.(py|yaml)\b", block):
            save(block)
        return match[0]

    text = BLOCK.sub(followed, page.read_text())
    if REFRESH:
        page.write_text(text)


def test_other_words_or_figures_are_noticed():
    shown = "SCR (99.5%)  178.75 (170 to 180)\nStopped  exact, after 4 rounds\n"
    assert_alike("warning: new\nSCR (99.5%)   179.1\nStopped  exact, after 9 rounds\n", shown, 0.03)
    for wrong in (shown.replace("178.75", "198.75"), shown.replace("exact", "runs spent"), shown + "More  1\n"):
        with pytest.raises(AssertionError):
            assert_alike(wrong, shown, 0.03)
