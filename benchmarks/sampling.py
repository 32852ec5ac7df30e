"""1,000,000 scenarios against OpenTURNS, on one core. The times include building the tables.

OpenTURNS has the Clayton, Gumbel and Frank copulas for two factors only.
"""

from dataclasses import dataclass

import numpy as np
import openturns as ot

from benchmarks.harness import heading, peak_so_far, row, seconds
from capmodel.arrays import concatenate
from capmodel.risks.copulas.families import Copula
from capmodel.risks.joint import Risks, Sampler
from capmodel.risks.marginals.compound import Compound
from capmodel.risks.marginals.continuous import Marginal
from capmodel.risks.marginals.parameters import calibrate, calibrate_discrete

COUNT = 1_000_000
CORRELATION = 0.3 + 0.7 * np.eye(30)
OURS = {
    "normal": lambda: calibrate("normal", {}),
    "lognormal": lambda: calibrate("lognormal", {"s": 0.2}),
    "t": lambda: calibrate("t", {"df": 6}),
    "Poisson": lambda: calibrate_discrete("poisson", {"mu": 3}),
    "normal inverse Gaussian": lambda: calibrate("norminvgauss", {"a": 0.6, "b": -0.2}),
    "compound Poisson": lambda: Compound(OURS["Poisson"](), calibrate("lognormal", {"mean": 10, "sd": 15})),
}
THEIRS = {"normal": ot.Normal(), "lognormal": ot.LogNormal(0, 0.2), "t": ot.Student(6), "Poisson": ot.Poisson(3)}


@dataclass(frozen=True)
class Case:
    kind: str
    families: list[str]
    dof: float | None = None
    theta: float | None = None

    def ours(self) -> object:
        marginals: dict[str, Marginal] = {f"x{at}": OURS[family]() for at, family in enumerate(self.families)}
        correlation = None if self.theta else tuple(map(tuple, CORRELATION))
        sampler = Sampler(Risks(marginals, Copula(self.kind.lower(), correlation, self.dof, self.theta)), COUNT, 1)
        return concatenate([sampler.block(index) for index in range(sampler.blocks)])

    def theirs(self) -> object:
        matrix = ot.CorrelationMatrix(CORRELATION.tolist())
        if self.theta:
            copula = getattr(ot, f"{self.kind}Copula")(self.theta)
        else:
            copula = ot.StudentCopula(self.dof, matrix) if self.dof else ot.NormalCopula(matrix)
        return ot.JointDistribution([THEIRS[family] for family in self.families], copula).getSample(COUNT)


def main() -> None:
    usual = ["normal", "lognormal", "t"] * 10
    cases = [
        Case("Gaussian", usual),
        Case("t", usual, dof=5.0),
        Case("Gaussian", ["normal", "lognormal", "Poisson"] * 10),
        *(Case(kind, ["lognormal", "t"], theta=2.0) for kind in ("Clayton", "Gumbel", "Frank")),
    ]
    times = [seconds(case.ours) for case in cases]
    peak = peak_so_far()
    heading("Copula", "Factors", "capmodel, seconds", "OpenTURNS", "Times faster", "Peak memory")
    for case, own in zip(cases, times, strict=True):
        peer = seconds(case.theirs, repeats=1)
        row(case.kind, f"{len(case.families)}: {', '.join(dict.fromkeys(case.families))}", own, peer, peer / own, peak)
    heading("30 marginals of one family", "Seconds", "Over the t's")
    plain = seconds(Case("Gaussian", ["t"] * 30).ours)
    row("t", plain, 1.0)
    for family in ("normal inverse Gaussian", "Poisson", "compound Poisson"):
        taken = seconds(Case("Gaussian", [family] * 30).ours, repeats=1)
        row(family, taken, taken / plain)


if __name__ == "__main__":
    main()
