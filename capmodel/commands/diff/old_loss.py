"""The old run's loss function, with bounds, from whatever its folder holds. It takes no heavy run."""

from collections.abc import Sequence

import numpy as np

from capmodel.arrays import Array, Columns, concatenate
from capmodel.commands.bound import BoundResult
from capmodel.engine.overview import Overview
from capmodel.models.registry import model_named
from capmodel.proxies.cheap_loss import CheapLoss
from capmodel.proxies.saved import load_proxy
from capmodel.proxies.surrogate import check_surrogate
from capmodel.report.results.proxy import ProxyResult


def old_loss(earlier: Overview, factors: Sequence[str], same_model: Overview | None) -> tuple[CheapLoss, str]:
    """The loss function, and what it is in words.

    `same_model` is a later run whose losses are those of the same function, and so say more of it.
    """
    run, model = earlier.run, earlier.run.index["config"]["model"]
    if model and (function := model_named(model["type"]).loss_from_record(model)):
        return CheapLoss.exact(function), f"the old {model['type']}"
    if earlier.results.find(ProxyResult) is not None:
        bound = earlier.results.find(BoundResult)
        proxy = CheapLoss.of_proxy(load_proxy(run), method="certified", prudence=bound.prudence if bound else 1.0)
        return proxy, "the old proxy"
    runs = [earlier, *([same_model] if same_model and not same_model.results.find(ProxyResult) else [])]
    known = [each.run.table(str(each.source), "losses").column("loss") for each in runs]
    tables = [each.run.table("simulate", "scenarios") for each in runs]

    def scenarios_at(rows: Array) -> Columns:
        """The rows are in order, and number the later run's after the earlier's."""
        parts = [rows[rows < len(known[0])], rows[rows >= len(known[0])] - len(known[0])]
        return concatenate([table.rows(part, factors) for table, part in zip(tables, parts, strict=False)])

    surrogate = check_surrogate(scenarios_at, np.concatenate(known))
    whose = "both runs'" if len(runs) > 1 else "the old"
    return surrogate.as_cheap_loss(), f"a surrogate fitted to {whose} losses"
