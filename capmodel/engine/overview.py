"""A run's headline figures, taken from the best of its current stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from capmodel.engine.history_of_requests import distinct_runs
from capmodel.engine.tables_read import stored_records, table_warnings
from capmodel.files.store.folder import RunFolder
from capmodel.report.narrowing import what_would_narrow
from capmodel.report.results.base import Headline, Results
from capmodel.report.wording import Line, number
from capmodel.version import FORMAT_VERSION

_LEADING = ("95% interval", "Solvency ratio")
_ALWAYS = ("scr", "scr_lower", "scr_upper", "standard_error")


@dataclass(frozen=True)
class Overview:
    run: RunFolder
    results: Results
    notes: Sequence[str] = ()  # warnings that belong to no stage that ran

    @property
    def source(self) -> str | None:
        """The stage that gives the SCR."""
        giving = [stage for stage, result in self.results.items() if result.headline()]
        return max(giving, key=lambda stage: self.results[stage].STANDING, default=None)

    @property
    def headline(self) -> Headline | None:
        return self.results[self.source].headline() if self.source else None

    @property
    def heavy_runs(self) -> int:
        return distinct_runs(self.run, {stage: result.heavy_runs or 0 for stage, result in self.results.items()})

    @property
    def warnings(self) -> list[str]:
        own = [f"{stage}: {text}" for text, stage in self._first_to_warn.items()]
        return table_warnings(stored_records(self.run, self.results)) + own + list(self.notes)

    @property
    def bare_warnings(self) -> list[str]:
        """Without their stages' names, for a command that puts its own before them."""
        return [*table_warnings(stored_records(self.run, self.results)), *self._first_to_warn, *self.notes]

    @property
    def _first_to_warn(self) -> dict[str, str]:
        """By each distinct warning, the first stage that gave it."""
        stages: dict[str, str] = {}
        for stage, result in self.results.items():
            for text in result.warnings or ():
                stages.setdefault(text, stage)
        return stages

    @property
    def failures(self) -> list[str]:
        return [f"{stage}: {text}" for stage, result in self.results.items() for text in result.failures or ()]

    def to_summary(self) -> dict[str, Any]:
        none = dict.fromkeys(_ALWAYS) | {f"{key}_reason": "no stage that ran gives an SCR" for key in _ALWAYS}
        return {
            "format_version": FORMAT_VERSION,
            "name": self.run.index["name"],
            "valuation_date": self.run.index["valuation_date"],
            **(self.headline.to_summary() if self.headline else none | {"exact": False}),
            **{key: value for result in self.results.values() for key, value in result.for_the_run().items()},
            "source": self.source,
            "heavy_runs": self.heavy_runs,
            "failures": self.failures,
            "warnings": self.warnings,
            "stages": {stage: self.run.summary(stage) for stage in self.results},
        }

    def stage_paragraphs(self, stage: str) -> list[list[Line]]:
        """What a stage's own command prints."""
        result = self.results[stage]
        if headline := result.headline():
            return self._lead_and_rest(headline, list(result.lines()))
        return [[*result.lines(), *(self._total if self.heavy_runs != result.heavy_runs else ())]]

    def paragraphs(self) -> list[list[Line]]:
        """The run's summary: the lines of the stage that gives the SCR, then the main lines of the others."""
        source, headline = self.source, self.headline
        others = [
            line
            for stage, result in self.results.items()
            if stage != source
            for line in result.brief_lines(after_scr=source is not None)
        ]
        if source is None or headline is None:
            return [others]
        return [*self._lead_and_rest(headline, list(self.results[source].leading_lines(self.results))), others]

    def _lead_and_rest(self, headline: Headline, lines: list[Line]) -> list[list[Line]]:
        """First the SCR, its one interval, the ratio, what they cost and how to do better. Then the details."""
        scr, *rest = lines
        lead = [scr, *(line for line in rest if line[0] in _LEADING), *self._total]
        if advice := what_would_narrow(headline, self.results, self.run):
            lead.append(("To narrow the interval", advice))
        repeated = "Heavy runs", number(self.heavy_runs)
        return [lead, [line for line in rest if line[0] not in _LEADING and line != repeated]]

    @property
    def _total(self) -> list[Line]:
        return [("Heavy runs in all stages", number(self.heavy_runs))] if self.heavy_runs else []


def left_out_notes(run: RunFolder) -> list[str]:
    return [f"{run.path.name}/{stage} is {fault}, and is left out." for stage, fault in run.left_out.items()]
