"""`diff`: what changed between two run folders, or two Parquet files."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from capmodel.commands import catalogue
from capmodel.commands.diff.explain import analysis_of_change
from capmodel.commands.diff.report import CAPTIONS, columns_of, diff_report
from capmodel.commands.diff.tables import TableChange, compare_tables
from capmodel.engine.overview import Overview, left_out_notes
from capmodel.errors import InputError, some
from capmodel.files.config import tree
from capmodel.files.store.files import json_text, strict, write_atomically
from capmodel.files.store.folder import RunFolder
from capmodel.files.store.parquet import write_table
from capmodel.proxies.regression.proxy import change_of_form
from capmodel.proxies.saved import as_polynomials, load_proxy, proxy_stage
from capmodel.report.results.base import Headline
from capmodel.version import FORMAT_VERSION

Row = dict[str, Any]
# Shown, but never a reason for exit 1 at a tolerance above 0: they describe the estimate, not the risk.
_NOT_GATED = ("standard_error", "heavy_runs")


def diff(old_path: Path, new_path: Path, *, tolerance: float = 0.0, explain: bool = False) -> dict[str, Any]:
    if not tolerance >= 0:
        raise InputError("--tolerance cannot be negative. Give a relative change, such as 0.01.")
    result: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "old": old_path,
        "new": new_path,
        "tolerance": tolerance,
    }
    result |= {"unit": None, "warnings": []} | {key: [] for key in CAPTIONS}
    if old_path.is_file() and new_path.is_file():
        if explain:
            raise InputError("--explain needs two run folders, not two files.")
        changes = [compare_tables(new_path.stem, old_path, new_path)]
        moved = changes[0].reshaped or changes[0].overview["largest_relative_change"] > tolerance
    else:
        old, new = RunFolder.open(old_path), RunFolder.open(new_path)
        for run in (old, new):
            if not run.stages:
                raise InputError(f"{run.path}: holds no current results. Run `capmodel run` on its config.")
        before, after = (Overview(run, catalogue().results(run)) for run in (old, new))
        changes, figures = list(_tables(old, new)), list(_figures(before, after))
        result |= {
            "unit": new.index["config"].get("unit"),
            "figures": figures,
            "settings": list(changed_settings(old, new)),
        }
        result |= {"form": _form(old, new), "warnings": left_out_notes(old) + left_out_notes(new)}
        moved = any(abs(row["relative_change"]) > tolerance for row in figures if row["gates"])
        moved |= tolerance == 0 and any(each.reshaped or each.overview["cells_changed"] for each in changes)
        if explain:
            result["waterfall"] = analysis_of_change(before, after, result["settings"])
    changes = [each for each in changes if each.reshaped or each.overview["cells_changed"]]
    result |= {
        "tables": [each.overview for each in changes],
        "changes": [row for each in changes for row in each.largest],
    }
    return dict(strict(result | {"within_tolerance": not moved}))


def _settings_of(run: RunFolder) -> dict[str, Any]:
    """By dotted key, each setting that has a value, and the start of each input file's hash."""
    leaves = tree.flatten(run.index["config"], children=_sections_within)
    settings = {key: value for key, value in leaves if value not in (None, [], [None, None])}
    inputs = {key: each for key, each in run.index["inputs"].items() if key != "ledger"}  # format 2 listed it
    return settings | {f"{key} (contents)": each["sha256"][:12] for key, each in inputs.items()}


def _sections_within(node: Any) -> tree.Children:
    if isinstance(node, list) and node and all(isinstance(each, dict) for each in node):
        return tree.numbered(node)
    return tree.mapping_items(node)


def changed_settings(old: RunFolder, new: RunFolder) -> Iterator[Row]:
    before, after = _settings_of(old), _settings_of(new)
    # A section that one run lacks is a single change, and not one for each of its defaults.
    for name in ("proxy", "roll_forward", "validate", "stress", "mlmc", "balance_sheet", "outcome", "change"):
        if (old.index["config"].get(name) is None) != (new.index["config"].get(name) is None):
            for run, settings in ((old, before), (new, after)):
                for key in [key for key in settings if key.startswith(f"{name}.")]:
                    del settings[key]
                if run.index["config"].get(name):
                    settings[name] = "(the whole section)"
    for key in before | after:
        if before.get(key) != after.get(key) and not _added_since(key, old, new):
            yield {"setting": key, "old": _shown(before, key), "new": _shown(after, key), "file": _files(old, new, key)}


def _shown(settings: Mapping[str, Any], key: str) -> str:
    value = settings.get(key, "")
    return (value if isinstance(value, str) else json.dumps(value))[:200]


def _added_since(setting: str, old: RunFolder, new: RunFolder) -> bool:
    """Whether it is a key that an earlier release lacked, and that the later run leaves at its default."""
    if "stated" in old.index or "stated" not in new.index or setting.endswith(" (contents)"):
        return False
    return setting not in new.index["stated"] and not tree.has_key(old.index["config"], setting)


def _files(old: RunFolder, new: RunFolder, setting: str) -> str:
    """For a change of contents, the file; or in a folder, those of its files that changed."""
    if not setting.endswith(" (contents)"):
        return ""
    was, now = (run.index["inputs"].get(setting.removesuffix(" (contents)"), {}) for run in (old, new))
    name = PureWindowsPath((now or was)["path"]).name  # either kind of separator
    if "files" not in was or "files" not in now:
        return name
    return some(
        f"{name}/{each}" for each in was["files"] | now["files"] if was["files"].get(each) != now["files"].get(each)
    )


def _reported(headline: Headline, other: Headline | None) -> dict[str, float]:
    """The figures behind the SCR and the ratio, if they say more than those do in either run."""
    held, figures = headline.solvency, {}
    either = [each.solvency for each in (headline, other) if each and each.solvency]
    if any(each.beyond_tax for each in either):
        figures["scr_modelled"] = held.scr_modelled if held else headline.scr
    if held and any(each.tiers_bind for each in either):
        figures["eligible_own_funds"] = held.eligible_own_funds
    if held and held.reported and held.reported.mcr is not None and held.reported.mcr_ratio is not None:
        figures |= {"mcr": held.reported.mcr, "mcr_ratio": held.reported.mcr_ratio}
    return figures


def _headline(whole: Overview, other: Overview) -> dict[str, float | None]:
    figures: dict[str, float] = {}
    if best := whole.headline:
        figures = {"scr": best.scr, "scr_lower": best.scr_lower, "scr_upper": best.scr_upper, "es": best.es}
        figures |= {"standard_error": best.standard_error, "heavy_runs": whole.heavy_runs}
        if best.solvency and np.isfinite(best.solvency.own_funds):
            figures |= {"own_funds": best.solvency.own_funds, "solvency_ratio": best.solvency.solvency_ratio}
        figures |= _reported(best, other.headline)
    for result in whole.results.values():
        figures |= result.compared(after_scr=best is not None)
    return {name: value if np.isfinite(value) else None for name, value in figures.items()}


def _figures(old: Overview, new: Overview) -> Iterator[Row]:
    """A figure that is in one run alone, or is infinite in one alone, has moved without limit."""
    before, after = _headline(old, new), _headline(new, old)
    error = float(np.hypot(before.get("standard_error") or np.nan, after.get("standard_error") or np.nan))
    for name in before | after:
        was, now = before.get(name), after.get(name)
        change = None if was is None or now is None else float(now - was)
        if was == now and name in before and name in after:
            relative = 0.0
        elif change and was:
            relative = change / abs(was)
        else:
            relative = np.inf
        yield {
            "figure": name,
            "old": None if was is None else float(was),
            "new": None if now is None else float(now),
            "change": change,
            "relative_change": relative,
            "standard_errors": change / error
            if change is not None and name in ("scr", "scr_lower", "scr_upper")
            else None,
            "gates": name not in _NOT_GATED,
        }


def _tables(old: RunFolder, new: RunFolder) -> Iterator[TableChange]:
    before, after = ({(stage, name) for stage in run.stages for name in run.tables(stage)} for run in (old, new))
    for stage, name in sorted(before | after):
        file, label = f"{name}.parquet", f"{stage}/{name}"
        if (stage, name) in before & after:
            if old.manifest(stage)["files"][file] != new.manifest(stage)["files"][file]:
                yield compare_tables(label, old.file(stage, file), new.file(stage, file))
            continue
        side, run = ("added", new) if (stage, name) in after else ("removed", old)
        blank = {"rows_added": 0, "rows_removed": 0, "columns_added": "", "columns_removed": ""}
        whole = {f"rows_{side}": run.table(stage, name).count, f"columns_{side}": "(the whole table)"}
        yield TableChange({"table": label} | blank | whole | {"cells_changed": 0, "largest_relative_change": 0.0}, [])


def _form(old: RunFolder, new: RunFolder) -> list[Row]:
    before, after = (as_polynomials(load_proxy(run)) if proxy_stage(run) else None for run in (old, new))
    if before is None or after is None:
        return []
    return [row for row in change_of_form(before, after) if row["change"] != "kept"]


def write_diff(result: Mapping[str, Any], out: Path) -> None:
    """diff.json, diff.html, and a Parquet table for each part that is not empty."""
    names = ["diff.json", "diff.html", *(f"{key}.parquet" for key in CAPTIONS)]
    marker = out / "diff.json"
    ours = marker.is_file() and b'"within_tolerance"' in marker.read_bytes()
    if not ours and (clashes := [name for name in names if (out / name).exists()]):
        raise InputError(f"{out}: holds {some(clashes)}, which no diff wrote. Give --out another folder.")
    out.mkdir(parents=True, exist_ok=True)
    write_atomically(marker, json_text(result))
    write_atomically(out / "diff.html", diff_report(result))
    for key in CAPTIONS:
        (out / f"{key}.parquet").unlink(missing_ok=True)
        if result[key]:
            write_table(out / f"{key}.parquet", columns_of(result[key]))
