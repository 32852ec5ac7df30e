"""What the stages rely on, held over every kind of model."""

import pickle
import sys
from contextlib import suppress

import numpy as np
import pytest

from capmodel.arrays import length, take
from capmodel.commands import catalogue
from capmodel.errors import WaitingForResults
from capmodel.models.protocols import ExactModel, NestedModel, components_of
from capmodel.models.registry import MODELS
from capmodel.parallel import Pool
from tests.support import csv_column, load_config

# For each kind: a bundled example, and changes to it.
CASES = {
    "formula": ("python-model", "model={type: formula, components: {a: equity, b: 2 * spread}}"),
    "matching": ("matching-paper",),
    "python": ("python-model",),
    "command": ("command-model", f'model.command=[{sys.executable}, value.py, "{{scenarios}}", "{{results}}"]'),
    "handoff": ("handoff-model",),
    "annuity": ("annuity",),
    "nonlife": ("nonlife",),
    "put": ("put",),
    "guarantee": ("with-profits",),
    "savings": ("savings", "model.maturity=2"),
}


def context_of(job, kind, out="out"):
    example, *changes = CASES[kind]
    job.example(example)
    (job.folder / out / ".capmodel").mkdir(parents=True, exist_ok=True)
    return catalogue().context(load_config(job.folder / "config.yaml", changes), job.folder / out, Pool())


def valued(job, context, scenarios):
    """A system that is run by hand returns the equity factor as its loss."""
    with suppress(WaitingForResults):
        return context.models.heavy.value(scenarios)
    assert context.settings.model_traits.handed_off
    for request in job.folder.glob("to_value/*.csv"):
        ids = csv_column(request, "scenario").astype(np.int64)
        job.csv(f"valued/{request.name}", scenario=ids, loss=csv_column(request, "equity"))
    return context.models.heavy.value(scenarios)


@pytest.mark.parametrize("kind", [each.choices("type")[0] for each in MODELS])
def test_a_model_keeps_the_contract(job, kind):
    context = context_of(job, kind)
    settings, model = context.settings.model, context.models.model
    assert settings.kind == kind
    assert isinstance(model, NestedModel if settings.traits.nested else ExactModel)
    assert (settings.own_risks(context.where) is None) == (settings.traits.own_base is None)
    assert set(model.factors) <= set(context.assumptions.factors.base)
    scenarios = context.assumptions.scenarios.sample(12, "contract")
    untouched = {name: values.copy() for name, values in scenarios.items()}

    if settings.traits.nested:
        samples = model.inner(scenarios, 5, np.random.default_rng(1))
        assert samples.shape == (12, 5)
        assert samples.min() >= (-np.inf if model.floor is None else model.floor)
        assert np.array_equal(samples, pickle.loads(pickle.dumps(model)).inner(scenarios, 5, np.random.default_rng(1)))
    else:
        whole = valued(job, context, scenarios)
        assert length(whole) == 12
        assert np.isfinite(whole["loss"]).all()
        if parts := components_of(whole):
            np.testing.assert_allclose(sum(parts.values()), whole["loss"], atol=1e-9 * np.abs(whole["loss"]).max())
        # A loss depends on neither its batch nor its place in it.
        rows = np.array([7, 2, 5])
        apart = valued(job, context_of(job, kind, "other"), take(scenarios, rows))
        np.testing.assert_allclose(apart["loss"], whole["loss"][rows], rtol=1e-9)
        # A later process finds every result in the ledger.
        later = context_of(job, kind)
        assert np.array_equal(later.models.heavy.value(scenarios)["loss"], whole["loss"])
        assert later.models.heavy.paid == 0
        if direct := model.direct():
            np.testing.assert_allclose(pickle.loads(pickle.dumps(direct))(scenarios)["loss"], whole["loss"], rtol=1e-9)
    assert all(np.array_equal(scenarios[name], untouched[name]) for name in untouched)
