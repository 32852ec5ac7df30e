"""The arithmetic that `change` and `diff --explain` share."""

import pytest

from capmodel.commands.waterfall import StepLevel, movement, movement_between_bounds, waterfall


@pytest.mark.parametrize("subtract", [movement, movement_between_bounds])
def test_bounds_give_the_worst_case_and_an_idle_step_gives_nothing(subtract):
    levels = {"up": StepLevel(15, 14, 19), "down": StepLevel(12, 12, 12)}
    found = waterfall(StepLevel(10, 8, 11), ["up", "idle", "down"], levels.get, subtract)
    assert [(each.change, each.lower, each.upper) for each in found] == [(5, 3, 11), (0, 0, 0), (-3, -7, -2)]
    assert [each.level.value for each in found] == [15, 15, 12]


@pytest.mark.parametrize(("statistical", "ends"), [(True, (5, 23)), (False, (3, 27))])
def test_margins_add_in_quadrature_only_if_both_are_statistical(statistical, ends):
    found = movement(StepLevel(10, 5, 13, statistical=True), StepLevel(20, 16, 32, statistical))
    assert (found.lower, found.upper) == ends
