"""A run's headline figures, taken from the best of its current stages."""

from collections.abc import Sequence
from typing import Any

from capmodel.store.folder import RunFolder
from capmodel.version import FORMAT_VERSION

# In order of preference: no proxy error before any.
_SOURCES = ("target-exact", "simulate", "mlmc-scr", "bound")
_ALWAYS = ("scr", "scr_lower", "scr_upper", "standard_error")
_IF_THERE = ("ci_lower", "ci_upper", "es", "es_lower", "es_upper", "level", "scenarios", "bounds", "exact_rests_on")


def overview(run: RunFolder, stages: Sequence[str] | None = None) -> dict[str, Any]:
    summaries = {stage: run.summary(stage) for stage in stages or run.stages}
    source = next((stage for stage in _SOURCES if "scr" in summaries.get(stage, {})), None)
    best = dict(summaries.get(source or "", {}))
    for end in ("lower", "upper") if source == "mlmc-scr" else ():
        best[f"scr_{end}"] = best[f"ci_{end}"]  # there is no proxy error, and this interval allows for bias
    figures = {key: best.get(key) for key in (*_ALWAYS, *(key for key in _IF_THERE if key in best))}
    for key in [key for key, value in figures.items() if value is None]:
        figures[f"{key}_reason"] = best.get(f"{key}_reason", "infinite" if source else "no stage that ran gives an SCR")
    notes = {
        kind: [f"{stage}: {text}" for stage, summary in summaries.items() for text in summary.get(kind, ())]
        for kind in ("failures", "warnings")
    }
    return {
        "format_version": FORMAT_VERSION,
        "name": run.index["name"],
        "valuation_date": run.index["valuation_date"],
        **figures,
        "exact": best.get("exact", False),
        "source": source,
        "heavy_runs": sum(summary.get("heavy_runs", 0) for summary in summaries.values()),
        **notes,
        "stages": summaries,
    }
