"""`attribute` on a synthetic group: ten entities, 100 factors, 15 categories and 1,000,000 scenarios.

Its time is set against that of `simulate`, which values the same scenarios. Arguments: the number of scenarios, and
then any of the kinds of model.
"""

import json
import resource
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import command, gigabytes, heading, row

FAMILIES = ({"dist": "normal"}, {"dist": "lognormal", "mean": 1, "sd": 0.2}, {"dist": "t", "df": 6, "scale": 0.8})
NAMES = [f"x{at}" for at in range(100)]
COMPONENTS = {
    f"fund{fund}": " + ".join(
        f"{1 + at % 5} * x{at} + 0.1 * x{at} * x{(at + 7) % 100} + 0.3 * max(x{at} - 1, 0)"
        for at in range(fund, 100, 10)
    )
    for fund in range(10)
}
BLACK_BOX = f"""
from capmodel.formula import Formula
PARTS = {{name: Formula(text) for name, text in {COMPONENTS!r}.items()}}
def loss(factors):
    return {{name: part(factors) for name, part in PARTS.items()}}
"""
MODELS = {
    "formula": {"type": "formula", "components": COMPONENTS},
    "black-box": {"type": "python", "function": "model.py:loss"},
}
GROUP = {
    "categories": {
        f"risk{top}": {f"part{half}": NAMES[20 * top + 10 * half :][:10] for half in range(2)} for top in range(5)
    },
    "balance_sheet": {
        "entities": {
            name: {"components": [name], "own_funds": 60, "ring_fenced": at == 0, "share": 0.6 if at == 1 else 1}
            for at, name in enumerate(COMPONENTS)
        },
        "tax": {"rate": 0.25},
    },
}


def measured(stage: str, folder: Path) -> tuple[float, int]:
    """The stage's processor seconds and peak memory."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    _, peak = command(stage, folder / "config.yaml", "--out", folder / "out", "--jobs", 1)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, peak


def main(scenarios: str = "1e6", *kinds: str) -> None:
    risks = {
        "scenarios": scenarios,
        "factors": {name: FAMILIES[at % 3] for at, name in enumerate(NAMES)},
        "base": dict.fromkeys(NAMES[1::3], 1),
        "copula": {"correlation": [[0.2] * at + [1] for at in range(100)]},
    }
    heading("Model", "`attribute`: CPU seconds", "Times as long as `simulate`", "Peak memory")
    for kind in kinds or MODELS:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            (folder / "model.py").write_text(BLACK_BOX)
            (folder / "config.yaml").write_text(json.dumps({"risks": risks, "model": MODELS[kind]} | GROUP))
            (valuing, _), (seconds, peak) = measured("simulate", folder), measured("attribute", folder)
            row(kind, seconds, seconds / valuing, gigabytes(peak))


if __name__ == "__main__":
    main(*sys.argv[1:])
