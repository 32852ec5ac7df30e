"""Each kind of page in a real browser: a run's report, a history, a diff and a calibration."""

import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
PAGES = ("out/report.html", "past/history.html", "compared/diff.html", "calibration/report.html")
# For each frame: its images, those that the browser decoded, and how wide its contents are.
PROBE = """<script>onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll('iframe')]
  .map(frame => frame.contentDocument).map(page => [page.images.length,
    [...page.images].filter(each => each.naturalWidth > 0).length, page.documentElement.scrollWidth]))</script>"""
NARROW = 380

pytestmark = pytest.mark.skipif(BROWSER is None, reason="needs Chromium on the PATH")


def browse(job, *arguments):
    quiet = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    quiet += ["--disable-component-update", "--disable-sync", f"--user-data-dir={job.folder / 'profile'}"]
    quiet += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    return subprocess.run([BROWSER, *quiet, *arguments], capture_output=True, text=True, timeout=120, check=True).stdout


def crowded_group(job):
    """Every panel of the board's page, each with all the rows that it takes, and long names."""
    factors = [f"a_rather_long_name_for_risk_{at}" for at in range(7)]
    entities = {f"Subsidiary company {at}": {"components": [f"c{at}"], "own_funds": 4e8} for at in range(7)}
    old = {
        "name": "The Long Established Mutual Life and General Assurance Society Group",
        "risks": {"scenarios": 500, "factors": {name: {"dist": "normal"} for name in factors}},
        "model": {"type": "formula", "components": {f"c{at}": f"1e8 * {name}" for at, name in enumerate(factors)}},
        "balance_sheet": {
            "entities": entities,
            "charges": {f"a risk outside the model {at}": 1e7 for at in range(7)},
            "tax": {"rate": 0.2},
            "add_on": 1e7,
            "tiers": {"tier_2": 5e8},
            "mcr": {"linear": 2e8},
        },
        "attribute": {"reverse_stress": []},
    }
    new = {
        "extends": "old.yaml",
        "balance_sheet": {"tax": {"rate": 0.25}},
        "what_if": {f"a severe fall in market {at}": {name: 1} for at, name in enumerate(factors)},
        "change": {"from": "old.yaml", "run": "before"},
    }
    job.write("old.yaml", json.dumps(old))
    job.config(json.dumps(new))
    job.run("simulate", config="old.yaml", out="before")
    job.run("change")
    job.run("run")


def test_every_kind_of_page_fits_a_narrow_window_and_the_boards_one_sheet(job):
    crowded_group(job)
    job.csv("history.csv", equity=np.random.default_rng(0).normal(size=60))
    assert job.cli("history", "before", "out", "--out", "past").code == 0
    assert job.cli("diff", "before", "out", "--out", "compared").code in (0, 1)
    assert job.cli("calibrate", "history.csv").code == 0

    frames = "".join(f'<iframe src="{page}" width="{NARROW}"></iframe>' for page in PAGES)
    probe = job.write("probe.html", PROBE + frames).as_uri()
    shown = browse(job, "--allow-file-access-from-files", "--dump-dom", probe)
    found = json.loads(re.search(r"<body>(.*?)</body>", shown, re.DOTALL)[1])
    for page, (images, decoded, width) in zip(PAGES, found, strict=True):
        assert images == decoded == (job.folder / page).read_text(encoding="utf-8").count("<img "), page
        assert 0 < width <= NARROW, page

    assert (job.out / "report.html").read_text(encoding="utf-8").partition("<nav>")[0].count("<h2>") == 6
    browse(job, f"--print-to-pdf={job.folder / 'report.pdf'}", (job.out / "report.html").as_uri())
    printed = (job.folder / "report.pdf").read_bytes()
    sheets = re.findall(rb"(\d+) 0 obj\s*<<\s*/Type /Page\b", printed)
    assert sheets.index(re.search(rb"/part-1 \[(\d+) 0 R", printed)[1]) == 1
