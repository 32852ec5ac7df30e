"""A proxy that format 2 saved, with a prior, hinges, a step and a region, against what that release predicted."""

import json
from pathlib import Path

import numpy as np
import pytest

from capmodel.parallel import Pool
from capmodel.proxies.learning.settings import LearningSettings
from capmodel.proxies.learning.trainer import relearnt
from capmodel.proxies.saved import _decode

FOLDER = Path(__file__).parent / "format-2-proxy"
THEN = dict(np.load(FOLDER / "predicted.npz"))  # with the proxy's large arrays
PROXY = _decode(json.loads((FOLDER / "proxy.json").read_text()), THEN, LearningSettings.SAVED)
FACTORS = {name: THEN[name] for name in "abcd"}


def test_it_predicts_as_it_did():
    assert PROXY.pockets
    assert {plane.jumps for plane in PROXY.process.planes} == {False, True}
    estimate = PROXY.estimate(FACTORS)
    found = vars(estimate) | estimate.components
    for name in ("loss", "lower", "upper", "one"):
        assert found[name] == pytest.approx(THEN[name], rel=1e-6, abs=1e-6), name
    assert (estimate.outside == THEN["outside"]).all()
    assert PROXY.loss(FACTORS) == pytest.approx(THEN["loss"], abs=1e-6)


def test_it_can_be_learnt_again_in_todays_form_to_serve_as_a_prior():
    assert (
        np.median(np.abs(relearnt(PROXY, PROXY.seen, Pool()).loss(FACTORS) - THEN["loss"])) < 0.02 * THEN["loss"].std()
    )
