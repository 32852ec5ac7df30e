"""Three synthetic firms that were written after the learner, and on which nothing was tuned."""

import numpy as np
from scipy.special import expit, ndtr


def _call(spot, strike, sd):
    d = np.log(spot / strike) / sd + sd / 2
    return spot * ndtr(d) - strike * ndtr(d - sd)


def annuity_writer(f):
    """Annuities backed by bonds and equity release, with a longevity swap whose counterparty may default."""
    rate = 0.035 + 0.008 * f["rate"]
    houses = np.exp(0.09 * f["houses"] + 0.03 * f["regional"])
    lives = 0.018 * f["trend"] + 0.009 * f["level"]
    annuities = 2000 * np.exp(lives * (1 - 6 * (rate - 0.035)) - 11 * (rate - 0.035) + 0.012 * f["inflation"])
    widening = 0.004 * np.expm1(0.55 * np.clip(f["credit"], -8, 8))
    bonds = 1700 * np.exp(-11.5 * (rate - 0.035) - 3 * widening) * (1 - 0.015 * expit(3 * (f["downgrades"] - 1.8)))
    guarantee = _call(np.exp(4 * lives - 8 * (rate - 0.035)), 1.5 * houses, 0.45 * np.exp(0.12 * f["volatility"]))
    swap = 1400 * np.expm1(lives)
    defaulted = 0.6 * f["credit"] + 0.8 * f["counterparty"] > 2.3
    return {
        "annuities": annuities - bonds - 300,
        "equity_release": 450 * (guarantee - 0.05 + 5 * (rate - 0.035)),
        "swap": -swap + defaulted * (0.6 * np.maximum(swap, 0) + 25),
        "expenses": 60 * np.expm1(0.1 * f["expenses"] + 0.04 * f["inflation"]),
    }


def protection(f):
    """Term assurance and income protection, with a pandemic cover, and a pension scheme that counts only in deficit."""
    pandemic = 9 * f["pandemic"]
    lapses = 0.07 * np.exp(0.22 * f["lapse"] - 0.08 * f["economy"])
    margin = 420 * np.exp(-7 * (lapses - 0.07) - 0.04 * f["rate"]) * (1 - 0.06 * f["mortality"])
    claims = 180 * np.exp(0.1 * f["inception"] - 0.12 * f["recovery"] - 0.06 * f["economy"] - 0.05 * f["rate"])
    repriced = claims - 0.5 * np.maximum(claims - 225, 0)
    scheme = 600 * (np.exp(-0.12 * f["rate"] + 0.025 * f["longevity"]) - 0.75 * np.exp(-0.11 * f["rate"]))
    scheme = scheme - 190 * np.exp(0.15 * np.clip(0.7 * f["equity"] + 0.3 * f["economy"], -8, 8))
    return {
        "term": 420 - margin + pandemic - 0.8 * np.clip(pandemic - 30, 0, 80),
        "income": repriced - 180,
        "pension": np.maximum(scheme, 0),
    }


def multinational(f):
    """Ten countries, each with 14 risks of its own and a guarantee, and 10 that they share."""
    shared = np.array([5 * np.tanh(f[f"world_{at}"] / 5) for at in range(10)])
    parts = {}
    for country in range(10):
        rng = np.random.default_rng([7, country])
        own = np.array([5 * np.tanh(f[f"country_{country}_{at}"] / 5) for at in range(14)])
        equity = np.exp(0.13 * shared[0] + 0.04 * shared[3 + country % 3] + 0.09 * own[0])
        rate = 0.005 * shared[1] + 0.004 * own[1]
        credit = 0.02 * np.expm1(0.4 * (0.8 * shared[2] + 0.6 * own[2]))
        assets = 0.3 * equity + 0.7 * np.exp(-6 * rate - credit)
        guarantee = _call(np.exp(-9 * rate), assets / rng.uniform(0.8, 0.95), 0.14 * np.exp(0.1 * shared[6]))
        underwriting = 0.012 * rng.dirichlet(np.ones(10)) ** 0.5 @ np.expm1(0.35 * own[4:]) / 0.35
        currency = np.exp(0.07 * shared[7 + country % 3] + 0.04 * own[3])
        funds = 0.1 * assets - guarantee - underwriting
        parts[f"country_{country}"] = 2000 / (1 + country) ** 0.7 * (0.075 - currency * funds)
    return parts
