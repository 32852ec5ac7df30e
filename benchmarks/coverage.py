"""How often each kind of bound holds on matching-paper's million scenarios, with four points throughout."""

import numpy as np

from benchmarks.harness import heading, row
from benchmarks.matching import example
from capmodel.arrays import concatenate
from capmodel.proxies.chebyshev.interpolants import fit_data_proxy
from capmodel.proxies.chebyshev.proxy import MatchingProxy


def main() -> None:
    context = example("matching-paper")
    model, sampler = context.models.model, context.assumptions.scenarios.sampler
    scenarios = concatenate([sampler.block(index) for index in range(sampler.blocks)])
    domain, points = context.assumptions.factors.domain(model.factors, 0.0), np.full(35, 4)
    proxy = MatchingProxy(
        fit_data_proxy(model.programme, domain, context.assumptions.factors.base, points)[0], model.solver
    )
    exact = model.value(scenarios)["loss"]
    heading("γ", "First-order: scenarios", "First-order: ranks", "Certified: scenarios", "Certified: ranks")
    for prudence in (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.05):
        shares = []
        for method in ("first-order", "certified"):
            found = proxy.estimate(scenarios, method=method, prudence=prudence)
            for arrange in (np.asarray, np.sort):
                lower, loss, upper = map(arrange, (found.lower, exact, found.upper))
                shares.append(f"{np.mean((lower <= loss) & (loss <= upper)):.4%}")
        row(prudence, *shares)


if __name__ == "__main__":
    main()
