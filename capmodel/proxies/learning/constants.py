"""Every tuned number of the learner, with its reason. A run records them in constants.json.

Amounts are in standard units, in which a factor and a component each have a spread of about 1. A gain is twice a rise
in log likelihood.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Constants:
    # The parts that benchmarks/learning_parts.py switches off in turn.
    by_component: bool = True
    warp: bool = True
    warp_offset: bool = True
    censoring: bool = True
    kinks: bool = True
    hinges: bool = True
    steps: bool = True
    products: bool = True
    anomalies: bool = True
    market_move: bool = True

    # Hyperparameters.
    first_tuning: int = 20  # steps from the initial values
    tuning: int = 13  # steps in each later round, which starts from the last round's values
    stride: float = 0.8  # of the first step, in a logarithm
    # Prior sds of the logarithms of the weights, between factors and between one factor's kernels. They stop a hundred
    # results from ruling out a kernel, which would make the process sure of what it has not seen.
    between_factors: float = 10.0
    within_factor: float = 1.0
    most_results: int = 700  # in one process, whose cost is their cube

    # The warp.
    warp_knots: int = 16
    warp_roughness: float = 3.0  # the penalty on the total variation of its log slope
    warp_refinement: float = 0.5  # the share of the knots that go where the slope changes
    offset_sd: float = 0.15  # the prior sd of the linear part that is left outside it, shared out by each input's slope
    fewest_tied: int = 6  # results at one extreme value, for that to be taken as a floor or a cap

    # The search for terms. Each price is a gain above the best that chance gives among so many candidates.
    product_price: float = 13.0
    hinge_price: float = 13.0
    strike_price: float = 5.0  # of a hinge in one factor: there are few to choose from, and the kernels half hide them
    step_price: float = 30.0
    factor_price: float = 7.0  # for each further factor in a plane
    price_doubles: int = 400  # results; the kernel is never quite right, so a spurious term's gain grows with them
    scarcity_price: float = 3.0  # times the inputs for each result: with few, the kernel is overfitted
    fewest_beyond: int = 4  # results on each side of a plane
    least_size: float = 3e-4  # a smaller term is rounding
    most_planes: int = 24
    most_products: int = 40
    search_growth: float = 1.12  # the search is repeated when the results have grown by this factor
    stray_tilt: float = 0.015  # the prior sd of a step's lean on the factors that it does not seem to read

    # Anomalies.
    outlier_sds: float = 6.0  # of a result's error when it is left out
    material: float = 0.12  # a smaller error is no outlier, unless it is beside a known region
    outlier_price: float = 0.15  # the log likelihood, for each result, by which setting outliers aside must win
    side_price: float = 5.0  # the log prior odds against a side of a region that would shut out every scenario
    mapping_runs: tuple[int, int] = (30, 100)  # the fewest and most clear neighbours that map a region

    # A prior.
    most_inherited: int = 420  # so that a chain of priors does not grow
    shift_sd: float = 0.25  # the prior sd of the move in a factor's base: a quarter has half the sd of a year, at most
    stretch_sd: float = 0.05  # and of the change in its scale
    new_since_prior: float = 40.0  # the further price of a step that it lacked, which may only mimic the discrepancy
    least_correlation: float = 0.7  # of ranks with the first results, below which it is another book's

    # Forecasts and bounds.
    bound_sds: float = 4.5  # about one failure in 2,000 under the logistic forecast
    bound_margin: float = 1.2  # bounds widen to this multiple of the worst recent miss
    recent_results: int = 70  # the predictions on which the calibration rests, in whole rounds
    least_scale: float = 0.7  # of the posterior sd: a few lucky predictions must not narrow the bounds much
    untested_inflation: float = 2.0  # left-out errors flatter a process that was tuned on them
    refresh_reach: float = 1.6  # a scenario keeps its last forecast if bounds this much wider would reach no figure
    always_predicted: int = 100_000  # scenarios in each round: an overconfident forecast must not be kept for long
    stale_share: float = 0.02  # of the tail's mass; if more than this has come near a figure unseen, all are predicted
    careful_tails: float = 8.0  # scenarios with an exact posterior sd, for each one beyond the figure

    # Acquisition.
    sharpness: float = 0.55  # the power of p(1 − p); a half is Neyman's optimum if the forecast is right
    defensive_share: float = 0.05  # of the targeted runs, spread over all scenarios whatever their sd
    undecided_share: float = 0.1  # the most that goes to scenarios which only their wide bounds leave undecided
    few_uncertain: float = 5.0  # scores, or about ten scenarios at even odds; with no more, the undecided come first
    first_round: tuple[int, float] = (50, 1.2)  # runs, and more for each factor
    first_round_with_prior: int = 44
    least_round: int = 50
    round_growth: float = 0.28  # of the runs so far, so that refitting costs a few times the last fit
    exploring_share: float = 0.15  # of a later round
    early_exploring_share: float = 0.65  # if `exact` is in reach: those runs are due anyway, and teach most when early
    early_exploring_cap: float = 1.3  # times the usual runs to `exact`; under a lower cap the figure comes first
    penultimate_share: float = 0.65  # of the runs for the last two trips, if `exact` is in reach
    last_round: int = 30  # undecided scenarios, which are then valued all at once
    exploring_quota: tuple[int, int, int] = (60, 20, 220)  # runs, more for each factor, and the most
    watch_runs: int = 60  # for each watched region; a twentieth of it is then met with a chance of 95%
    idle_runs: int = 60  # likewise, at the ends of the factors that seem to do nothing
    idle_effect: float = 0.02  # of the loss's spread, between a factor's two ends
    testing_runs: int = 12  # beyond the undecided scenarios, to test the bounds where they matter most
    repeats: int = 3  # nudged copies in the first round, to test for noise

    # A noisy model.
    base_share: float = 0.2  # of the runs at most go to the base, whose error then adds about a third to the variance
    # Of the targeted runs, those spread over the tail. Noise hides its bend from runs at the SCR: with none, a convex
    # loss's worst scenarios were too low and its shortfall's error was three times as large. The SCR's is no larger.
    noisy_tail_share: float = 0.3
    noise_sds: tuple[float, float] = (2.0, 0.5)  # prior sds of a log variance's level, and of its slope by the result
    noisy_nugget: float = 1e-4  # the most, since a larger one would take noise for the proxy's own error

    # Estimation.
    posterior_sds: float = 2.5  # with no design: of the error that the scenarios near the figure have in common
    least_common: float = 0.15  # the share of each error that is taken to be in common, as the kernel may be wrong
