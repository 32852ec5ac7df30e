"""Marginals from what actuaries quote: native parameters, a mean and sd, or percentiles."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError, suggest
from capmodel.risks.marginals.continuous import WHOLE_LINE, Parametric, find_family, is_discrete, shape_names
from capmodel.risks.marginals.discrete import Discrete


def calibrate(
    name: str,
    given: Mapping[str, float],
    percentiles: Mapping[float, float] | None = None,
    truncation: tuple[float, float] = WHOLE_LINE,
) -> Parametric:
    """`given` holds native parameters, or `mean` and `sd`. All describe the variable before truncation."""
    if is_discrete(name):
        raise InputError(f"'{name}' is not a continuous distribution. Choose one that is.")
    family = find_family(name)
    native = _native(name, given, [*shape_names(family), "loc", "scale"])
    if percentiles and len(native) < len(given):
        raise InputError("give either percentiles or a mean and sd, not both.")
    if percentiles:
        native = _by_percentiles(family, native, percentiles)
    elif len(native) < len(given):
        if "mean" not in given or not given.get("sd", 0) > 0:
            raise InputError("give both `mean` and an `sd` above 0.")
        native = _by_moments(family, native, given["mean"], given["sd"])
    marginal = Parametric(family.name, _checked(name, {"loc": 0.0, "scale": 1.0, **native}), truncation)
    marginal.quantile(np.array([0.5]))  # a bad truncation or density is reported here, with its place
    return marginal


def calibrate_discrete(name: str, given: Mapping[str, float], truncation: tuple[float, float] = WHOLE_LINE) -> Discrete:
    """`given` holds native parameters; or a Poisson's `mean`, or a negative binomial's `mean` and `sd`."""
    family = find_family(name)
    if family.name == "poisson_binom":
        raise InputError("poisson_binom takes a list of chances. Give a `bernoulli` factor for each of them.")
    native = _native(name, given, [*shape_names(family), "loc"])
    if len(native) < len(given):
        native = _count_by_moments(family.name, given)
    marginal = Discrete(family.name, _checked(name, {"loc": 0.0, **native}), truncation)
    marginal.quantile(np.array([0.5]))
    return marginal


def _native(name: str, given: Mapping[str, float], keys: list[str]) -> dict[str, float]:
    allowed = [*keys, "mean", "sd"]
    for key in given:
        if key not in allowed:
            raise InputError(f"{name} has no parameter '{key}'. {suggest(key, allowed)}")
    return {key: value for key, value in given.items() if key in keys}


def _checked(name: str, native: Mapping[str, float]) -> dict[str, float]:
    family = find_family(name)
    if missing := [shape for shape in shape_names(family) if shape not in native]:
        raise InputError(f"{name} needs the parameter(s) {', '.join(missing)}.")
    parameters = {key: float(value) for key, value in native.items()}
    if np.isnan(family.support(**parameters)).any():
        raise InputError(f"{parameters} are outside the range of scipy.stats.{family.name}. See its manual.")
    return parameters


def _count_by_moments(family: str, given: Mapping[str, float]) -> dict[str, float]:
    if family == "poisson" and set(given) == {"mean"}:
        return {"mu": given["mean"]}
    if family != "nbinom" or set(given) != {"mean", "sd"}:
        raise InputError(
            "among discrete families, only `poisson` takes a `mean`, and `nbinom` a `mean` and `sd`, with nothing "
            "else. Give the family's own parameters."
        )
    mean, variance = given["mean"], given["sd"] ** 2
    if not 0 < mean < variance:
        raise InputError("a negative binomial's mean is above 0 and below its variance. Raise `sd`, or use `poisson`.")
    return {"n": mean**2 / (variance - mean), "p": mean / variance}


def _by_moments(family: Any, native: dict[str, float], mean: float, sd: float) -> dict[str, float]:
    shapes = shape_names(family)
    if all(shape in native for shape in shapes):
        if len(native) > len(shapes):
            raise InputError("`mean` and `sd` decide `loc` and `scale`. Give one pair only.")
        centre, variance = family.stats(**native)
        if not np.isfinite(variance):
            raise InputError("with these parameters the sd is infinite. Give `loc` and `scale` instead.")
        scale = sd / np.sqrt(variance)
        return {**native, "loc": mean - scale * centre, "scale": scale}
    if family.name not in ("lognorm", "gamma", "invgamma", "beta"):
        raise InputError(f"a mean and sd do not settle {family.name}. Also give {', '.join(shapes)}.")
    loc = native.get("loc", 0.0)
    if set(native) - ({"loc", "scale"} if family.name == "beta" else {"loc"}):
        raise InputError("`mean` and `sd` decide the shape and the scale. Remove one or the other.")
    if mean <= loc:
        raise InputError(f"the mean must be above {loc:g}, where this distribution starts. Set `loc` to move that.")
    excess, spread = mean - loc, (sd / (mean - loc)) ** 2
    if family.name == "lognorm":
        return {"s": np.sqrt(np.log1p(spread)), "loc": loc, "scale": excess / np.sqrt(1 + spread)}
    if family.name == "gamma":
        return {"a": 1 / spread, "loc": loc, "scale": excess * spread}
    if family.name == "invgamma":
        return {"a": 2 + 1 / spread, "loc": loc, "scale": excess * (1 + 1 / spread)}
    share = excess / native.get("scale", 1.0)
    total = (1 - share) / (share * spread) - 1
    if total <= 0:
        raise InputError("no beta distribution has this mean and sd. Lower the sd, or set `loc` and `scale`.")
    return {**native, "a": share * total, "b": (1 - share) * total}


def _by_percentiles(family: Any, native: dict[str, float], percentiles: Mapping[float, float]) -> dict[str, float]:
    """Solve for the missing parameters: shapes by search, and for each trial loc and scale directly."""
    from scipy.optimize import least_squares

    levels, values = (np.array(column) for column in zip(*sorted(percentiles.items()), strict=True))
    if (np.diff(values) <= 0).any():
        raise InputError("the values must rise with their percentiles.")
    free = [shape for shape in shape_names(family) if shape not in native]
    fixed = {shape: native[shape] for shape in shape_names(family) if shape in native}
    linear = [key for key in ("loc", "scale") if key not in native]
    starts_at_zero = family.support(**fixed, **dict.fromkeys(free, 1.0))[0] == 0
    if starts_at_zero and "loc" in linear and len(levels) < len(free) + len(linear):
        linear.remove("loc")
    if len(levels) != len(free) + len(linear):
        raise InputError(
            f"{len(levels)} percentile(s) cannot settle {', '.join(free + linear) or 'anything'}. "
            "Give one percentile for each parameter that is not stated."
        )

    def complete(trial: Array) -> tuple[dict[str, float], Array]:
        shapes = {**fixed, **dict(zip(free, trial, strict=True))}
        if np.isnan(family.support(**shapes)).any():
            return {}, np.full(len(levels), 1e6)
        standard = Parametric(family.name, {**shapes, "loc": 0.0, "scale": 1.0})
        basis = {
            "loc": np.ones(len(levels)),
            "scale": np.where(levels > 0.5, standard.quantile(1 - levels, upper=True), standard.quantile(levels)),
        }
        known = {"loc": 0.0, **native}
        rest = values - sum(known[key] * basis[key] for key in basis if key not in linear)
        matrix = np.array([basis[key] for key in linear]).reshape(len(linear), len(levels)).T
        solved = np.linalg.lstsq(matrix, rest)[0]
        miss = (matrix @ solved - rest) / (np.ptp(values) or abs(values[0]) or 1.0)
        return {**known, **shapes, **dict(zip(linear, solved, strict=True))}, miss

    for start in (1.0, 0.2, 5.0, -0.5):
        trial = start / 2.0 ** np.arange(len(free))
        with warnings.catch_warnings(action="ignore"):
            if free:
                trial = least_squares(lambda x: complete(x)[1], trial, xtol=1e-15, ftol=1e-15, gtol=1e-15).x
            parameters, miss = complete(trial)
        if np.abs(miss).max() < 1e-9 and parameters["scale"] > 0:
            return parameters
    raise InputError(f"no {family.name} distribution has these percentiles. Try another family, or set `loc`.")
