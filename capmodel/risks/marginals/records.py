"""Marginals as plain data, for risks.json."""

from dataclasses import asdict
from typing import Any

from capmodel.risks.marginals.compound import Compound
from capmodel.risks.marginals.continuous import Empirical, Marginal, Parametric, is_discrete
from capmodel.risks.marginals.discrete import Discrete, Outcomes
from capmodel.risks.marginals.mixture import Mixture


def to_record(marginal: Marginal) -> dict[str, Any]:
    match marginal:
        case Parametric() | Discrete():
            # JSON has no infinity.
            return asdict(marginal) | {"truncation": [str(end) for end in marginal.truncation]}
        case Empirical():
            return asdict(marginal)
        case Outcomes():
            return {"outcomes": marginal.values, "probabilities": marginal.probabilities}
        case Mixture():
            return {"parts": [to_record(part) for part in marginal.parts], "weights": marginal.weights}
        case Compound():
            return {"frequency": to_record(marginal.frequency), "severity": to_record(marginal.severity)}
    raise TypeError(f"{type(marginal).__name__} has no record")


def from_record(record: dict[str, Any]) -> Marginal:
    if "family" in record:
        low, high = map(float, record["truncation"])
        kind = Discrete if is_discrete(record["family"]) else Parametric
        return kind(record["family"], record["parameters"], (low, high))
    if "outcomes" in record:
        return Outcomes(tuple(record["outcomes"]), tuple(record["probabilities"]))
    if "parts" in record:
        return Mixture(tuple(map(from_record, record["parts"])), tuple(record["weights"]))
    if "frequency" in record:
        return Compound(from_record(record["frequency"]), from_record(record["severity"]))
    return Empirical(tuple(record["probabilities"]), tuple(record["values"]))
