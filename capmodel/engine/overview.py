"""A run's headline figures, taken from the best of its current stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from capmodel.engine.history_of_requests import distinct_runs
from capmodel.engine.tables_read import stored_records, table_warnings
from capmodel.files.store.folder import RunFolder
from capmodel.report.results.base import Headline, Results
from capmodel.report.wording import Line, number
from capmodel.version import FORMAT_VERSION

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

    def stage_lines(self, stage: str) -> list[Line]:
        """What a stage's own command prints."""
        return [*self.results[stage].lines(), *self._total_beside(stage)]

    def _total_beside(self, stage: str) -> list[Line]:
        own = self.results[stage].heavy_runs
        return [("Heavy runs in all stages", number(self.heavy_runs))] if self.heavy_runs not in (0, own) else []

    def lines(self) -> list[Line]:
        """The run's summary: the lines of the stage that gives the SCR, then the main lines of the others."""
        source = self.source
        lines: list[Line] = []
        if source:
            lines += self.results[source].leading_lines(self.results)
            lines += self._total_beside(source)
        for stage, result in self.results.items():
            lines += result.brief_lines(after_scr=source is not None) if stage != source else ()
        return lines


def left_out_notes(run: RunFolder) -> list[str]:
    return [f"{run.path.name}/{stage} is {fault}, and is left out." for stage, fault in run.left_out.items()]
