"""Says in plain words what would narrow the SCR's 95% interval most."""

import math

from capmodel.files.store.folder import RunFolder
from capmodel.report.results.base import Headline, Results

# A 95% interval is this many standard errors wide.
_WIDTH = 2 * 1.96


def what_would_narrow(headline: Headline, results: Results, run: RunFolder) -> str | None:
    """The remedy for the largest of its errors."""
    if not math.isfinite(headline.scr) or headline.ci_lower == headline.ci_upper:
        return None
    if headline.scenarios is None:
        return "a larger `mlmc.budget` of inner samples"
    if headline.model_noise:
        return "first use `proxy: {method: learning}`, since this interval leaves out the model's noise"
    untried = "heavy runs near the SCR (`capmodel target-exact`)" if "target-exact" in run.index["keys"] else None
    remedy = next(
        filter(None, [*(each.proxy_remedy() for each in reversed(results.values())), untried]), "a closer proxy"
    )
    imported = (run.index["config"].get("risks") or {}).get("file")
    more = "more scenarios" + ("" if imported else " (`risks.scenarios`)")
    causes = [
        (_WIDTH * headline.standard_error, more, "sampling error"),
        (_WIDTH * (headline.table_error or 0.0), "more years in the loss tables", "their finite length"),
        (headline.scr_upper - headline.scr_lower, remedy, _proxy_cause(headline)),
    ]
    # An error that could not be measured is the first to be dealt with.
    _, action, cause = max(causes, key=lambda each: math.inf if math.isnan(each[0]) else each[0])
    return f"{action}: its largest part is {cause}"


def _proxy_cause(headline: Headline) -> str:
    return "the proxy's error" if headline.noise_margin is None else "the proxy's error and the model's noise"
