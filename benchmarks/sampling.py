"""1,000,000 scenarios of 30 factors against OpenTURNS, on one core. The times include building the tables."""

import numpy as np
import openturns as ot

from benchmarks.harness import heading, peak_so_far, row, seconds
from capmodel.arrays import concatenate
from capmodel.risks.calibration import calibrate
from capmodel.risks.copulas import Copula
from capmodel.risks.joint import Risks, Sampler

COUNT, FACTORS = 1_000_000, 30
CORRELATION = 0.3 + 0.7 * np.eye(FACTORS)
FAMILIES = [("normal", {}), ("lognormal", {"s": 0.2}), ("t", {"df": 6})]


def ours(families: list[tuple[str, dict[str, float]]], dof: float | None) -> object:
    marginals = {f"x{at}": calibrate(*families[at % len(families)]) for at in range(FACTORS)}
    copula = Copula("t" if dof else "gaussian", tuple(map(tuple, CORRELATION)), dof)
    sampler = Sampler(Risks(marginals, copula), COUNT, 1)
    return concatenate([sampler.block(index) for index in range(sampler.blocks)])


def theirs(dof: float | None) -> object:
    matrix = ot.CorrelationMatrix(CORRELATION.tolist())
    copula = ot.StudentCopula(dof, matrix) if dof else ot.NormalCopula(matrix)
    return ot.JointDistribution([ot.Normal(), ot.LogNormal(0, 0.2), ot.Student(6)] * 10, copula).getSample(COUNT)


def main() -> None:
    cases = {"Gaussian": None, "t, 5 degrees of freedom": 5.0}
    times = {label: seconds(lambda dof=dof: ours(FAMILIES, dof)) for label, dof in cases.items()}
    peak = peak_so_far()
    heading("Copula", "capmodel, seconds", "OpenTURNS", "Times faster", "Peak memory")
    for label, dof in cases.items():
        peer = seconds(lambda dof=dof: theirs(dof), repeats=1)
        row(label, times[label], peer, peer / times[label], peak)
    heading("30 marginals of one family", "Seconds", "Over the t's")
    plain = seconds(lambda: ours([("t", {"df": 6})], None))
    slow = seconds(lambda: ours([("norminvgauss", {"a": 0.6, "b": -0.2})], None))
    row("t", plain, 1.0)
    row("Normal inverse Gaussian", slow, slow / plain)


if __name__ == "__main__":
    main()
