import base64
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

from tests.support import read_csv

AWKWARD = "<img src=x onerror=alert(1)>$\\frac$"
# Run in a frame beside the report: counts the images that the browser decoded, and any overflow.
PROBE = """<iframe src="out/report.html" width="1000" onload="const page = this.contentDocument;
document.body.textContent = [page.images.length, [...page.images].filter(each => each.naturalWidth > 0).length,
  page.documentElement.scrollWidth <= 1000, page.querySelector('.card strong').textContent].join('|')"></iframe>"""


@pytest.fixture
def reported(job):
    job.config(f"""
    name: <b>Q3
    unit: US$ m
    risks: {{scenarios: 4000, factors: {{'{AWKWARD}': {{dist: normal}}, '=1+1': {{dist: normal}}}}}}
    model: {{type: formula, components: {{'@life': 2 * `{AWKWARD}`, market: abs(`=1+1`)}}}}
    proxy: {{method: ols, max_total_degree: 1, design: {{points: 60}}}}
    validate: {{points: 50, gate: relative_error}}
    stress: {{stresses: {{_up: {{mean: {{ratio: 1.2}}}}}}}}
    """)
    job.summary = job.run("run", code=1)
    return job


def test_the_report_is_self_contained_and_users_text_stays_text(reported):
    page = (reported.out / "report.html").read_text()
    assert page.index(f"{reported.summary['scr']:.4f}") < page.index("Failed.") < page.index("<h2>")
    assert re.findall(r"<h2>(.*?)</h2>", page) == [
        "Summary",
        "Losses",
        "Attribution",
        "The proxy",
        "Validation",
        "Stress tests",
        "Inputs",
    ]
    assert not re.search(r"<b>|<img src=x|<script|https?:", page)
    images = [ElementTree.fromstring(base64.b64decode(each)) for each in re.findall(r'base64,([^"]*)', page)]
    labels = {text for image in images for text in image.itertext()}
    assert {"Loss (US$ m)", AWKWARD, " _up"} <= labels


def test_csv_exports_keep_names_as_text(reported):
    assert reported.cli("report", "out", "--csv", "sheets").code == 0
    rows = read_csv(reported.folder / "sheets" / "attribute-capital.csv")
    assert {"'=1+1", "'@life"} <= {row["name"] for row in rows}
    assert sum(float(row["contribution"]) for row in rows) == pytest.approx(2 * reported.summary["scr"])


def test_the_report_renders_and_prints_in_chromium(reported):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("needs Chromium on the PATH")
    quiet = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    quiet += ["--disable-component-update", "--disable-sync", f"--user-data-dir={reported.folder / 'profile'}"]
    quiet += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def browse(*arguments):
        return subprocess.run(
            [browser, *quiet, *arguments], capture_output=True, text=True, timeout=120, check=True
        ).stdout

    shown = browse("--allow-file-access-from-files", "--dump-dom", reported.write("probe.html", PROBE).as_uri())
    images, decoded, fits, scr = re.search(r"<body>(.*?)</body>", shown, re.DOTALL)[1].strip().split("|")
    assert int(images) == int(decoded) >= 12
    assert (fits, float(scr)) == ("true", pytest.approx(reported.summary["scr"], abs=1e-4))
    browse(f"--print-to-pdf={reported.folder / 'report.pdf'}", (reported.out / "report.html").as_uri())
    assert 3 <= len(re.findall(rb"/Type /Page\b", (reported.folder / "report.pdf").read_bytes())) <= 15
