"""The thresholds and sample sizes that shape a table's model."""

import dataclasses
from typing import NamedTuple

from tfp_stgp.inference.averaging.weighing import AveragingSettings


class Sample(NamedTuple):
    """How a table's likelihood is evaluated at one stage of the fit."""

    exact_rows: int  # A table of no more rows than this gets its exact likelihood.
    conditionals: int  # A larger one gets that of this many rows,
    neighbours: int  # each given this many earlier ones.
    tolerance: float  # A step that gains fewer nats than this is the last.
    stale_ratio: float = 2.0  # Neighbours are found again once lengthscales' ratios move this far.


@dataclasses.dataclass(frozen=True)
class Settings:
    """Costs are counted and never timed, so a table gets the same model on every machine."""

    # The search among plans.
    to_compare: Sample = Sample(500, 2500, 20, 0.5, 3.0)
    to_refine: Sample = Sample(1200, 10_000, 30, 0.5)
    steps: int = 25  # of Fisher scoring in one fit, unless the user gives `max_steps`
    trial_steps: int = 8  # that a change of plan gets to prove itself
    nats_per_parameter: float = 1.0  # what one more parameter must gain
    neighbours_nats: float = 1.5  # more, where a score is blurred by the choice of neighbours
    most_targets: int = 16  # Each term has a parameter for each pair of them.
    most_search_rows: int = 200_000  # A longer record is searched on stretches of it,
    stretches: int = 8  # this many,
    scattered_rows: int = 10_000  # and on some rows from all over it.

    # The average over kernels.
    weighing: AveragingSettings = AveragingSettings()
    # One series gets the average alone up to the first of these rows, and the plan alone from the
    # second. Between them, the plan's weight rises evenly.
    averaged_rows: tuple[int, int] = (100, 200)
    total_draws: int = 2000  # from which a total's interval is found

    # Learned sites.
    most_rounds: int = 30
    round_tolerance: float = 0.5  # nats. A round that gains less is far inside the errors.
    round_tolerance_per_row: float = 3e-4  # A large table's tolerance is this for each scored row.
    settled_nats: float = 5.0  # Changes of plan wait until a round gains less than this.
    first_site_steps: int = 4
    site_steps_in_a_round: int = 2
    steps_in_a_round: int = 3  # of Fisher scoring
    site_tolerance: float = 0.001  # in posterior standard deviations
    most_site_steps: int = 50
    likelihood_rows: int = 20_000  # from which a likelihood's parameters are fitted

    # The effects in the mean.
    most_harmonics: int = 168
    most_stations: int = 1000  # that get levels of their own
    rows_per_station: int = 20  # Neighbours can hold the whole of a shorter record.
    most_station_coefficients: int = 2000
    many_groups: int = 8  # Fewer groups say too little of their variance to be shrunk by it.
    effect_rows: int = 30_000  # Any rows show the shared effects,
    level_rows: int = 500_000  # but a level needs its own.
    effect_neighbours: int = 20

    days_around: int = 3  # before and after a holiday, which may have effects too
    response_days: float = 0.5  # by which holidays and varying effects may lag their causes
    timing_error: float = 1.0  # the share of f's change in that time that then counts as noise
    level_ramps: int = 24  # of the slow level that such a record gets
    straightness_nats: float = 3.0  # by which a trend in under a year must beat a yearly cycle
    fading_days: float = 90.0  # the lengthscale of the term that otherwise replaces it

    # The effects that vary.
    varying_coefficients: int = 60  # A loading of more functions varies more coarsely,
    most_varying_coefficients: int = 2000  # and past this many it is refused.
    varying_harmonics: int = 6  # of a season whose shape varies
    modulating_harmonics: int = 3  # of the longer season with which it does
    most_varying_harmonics: int = 24  # of the season through which any other effect varies
    varying_curve_knots: int = 6
    varying_ramps: tuple[int, int] = (8, 24)  # the fewest and most, for a change with time
    place_coefficients: int = 1000  # of an effect that differs by place, over all its knots
    knots: tuple[int, int] = (25, 300)  # the fewest and most that stand for scattered places

    # Stations that are alike beyond their distance.
    network_stations: tuple[int, int] = (3, 100)  # the fewest and the most
    network_times: tuple[int, int] = (100, 20_000)  # the fewest, and the most that are looked at
    times_per_station: int = 10  # the fewest
    network_nats: float = 0.01  # that each held-out reading must gain
    network_seconds: float = 60.0  # for an exact sweep. Neighbours lose a third of the gain.

    # The method.
    dense_rows: int = 3000  # Up to here, the covariance of all rows is factored,
    iterated_dense_rows: int = 800  # or up to here if that is done at every step.
    most_exact_stations: int = 50  # More take longer to compile than neighbours take to run.
    exact_seconds: float = 5.0  # for one sweep of the record
    pseudo_point_seconds: float = 7.5
    site_sweeps_share: float = 0.2  # of those seconds, since learned sites need many sweeps
    pseudo_point_counts: tuple[int, ...] = (200, 150, 100, 75, 50, 40, 30, 20)
    neighbours: int = 30

    # Training by gradients, for the parts that a user gives.
    gradient_seconds: float = 150.0
    slow_step_seconds: float = 0.5  # Above this, neighbours reach the parameters sooner.
