"""The report of a comparison between two runs."""

from collections.abc import Mapping
from typing import Any

from capmodel.report import charts
from capmodel.report.charts import Bar
from capmodel.report.money import Money
from capmodel.report.page import ReportSection, ReportTable, render
from capmodel.report.wording import for_readers, number

CAPTIONS = {
    "figures": "Headline figures",
    "waterfall": "Analysis of change",
    "settings": "Settings and inputs that changed",
    "form": "Terms added to or removed from the proxy",
    "tables": "Tables that differ",
    "changes": "The largest changes in them",
}


def columns_of(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """Rows of strict JSON as columns, with infinities put back."""
    return {
        name: [float("inf") if row.get(f"{name}_reason") == "infinite" else row[name] for row in rows]
        for name in rows[0]
        if not name.endswith("_reason")
    }


def verdict(diff: Mapping[str, Any]) -> str:
    subject = "No figure" if diff["within_tolerance"] else "A figure"
    return f"{subject} moves by more than the tolerance of {diff['tolerance']:g}."


def diff_report(diff: Mapping[str, Any]) -> str:
    scr = next((row for row in diff["figures"] if row["figure"] == "scr" and row["change"] is not None), None)
    cards, sections = [], []
    if scr:
        errors = f"{number(scr['standard_errors'], 2)} standard errors" if scr["standard_errors"] is not None else ""
        with for_readers():  # the tables keep every digit, since a small difference may be what is looked for
            cards = [
                ("Old SCR", number(scr["old"]), ""),
                ("New SCR", number(scr["new"]), ""),
                ("Change", number(scr["change"], 4), errors),
            ]
    for key, caption in CAPTIONS.items():
        if diff[key]:
            drawn = []
            if key == "waterfall" and scr:
                steps = [Bar(row["step"], row["change"]) for row in diff[key]]
                bars = [Bar("old SCR", scr["old"], total=True), *steps, Bar("new SCR", scr["new"], total=True)]
                chart = charts.waterfall(
                    "From the old SCR to the new", bars, Money.around(scr["new"], diff["unit"]), cut=True
                )
                drawn = [chart.read_as("Each bar is what that cause did to the SCR, after the causes above it.")]
            sections.append(
                ReportSection(caption, charts=drawn, tables=[ReportTable.of("", columns_of(diff[key]), most=100)])
            )
    failures = [] if diff["within_tolerance"] else [verdict(diff)]
    return render("What changed", f"From {diff['old']} to {diff['new']}.", cards, sections, failures, diff["warnings"])
