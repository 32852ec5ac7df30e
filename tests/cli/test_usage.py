"""A command line that is incomplete. What happens depends on Typer and Click agreeing with each other."""

import pytest


@pytest.mark.parametrize("command", ["run", "calibrate", "diff"])
def test_a_missing_argument_is_bad_input(job, command):
    outcome = job.cli(command)
    assert (outcome.code, "Missing argument" in outcome.err) == (2, True)
