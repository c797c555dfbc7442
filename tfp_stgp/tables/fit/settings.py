"""The thresholds and sample sizes that shape a table's model."""

import dataclasses
from typing import NamedTuple

from tfp_stgp.inference.averaging.weighing import AveragingSettings


class Sample(NamedTuple):
    """How a table's likelihood is evaluated at one stage of the fit."""

    exact_rows: int  # A table of at most this many rows gets its exact likelihood.
    conditionals: int  # how many rows of a larger table are scored
    neighbours: int  # how many earlier rows each scored row is conditioned on
    tolerance: float  # A step that gains fewer nats than this is the last.
    # Neighbours are found again once a ratio of lengthscales has changed by this factor.
    stale_ratio: float = 2.0


@dataclasses.dataclass(frozen=True)
class Settings:
    """The constants of a table's fit.

    Seconds are estimated from counts of operations and are never timed, so a table gets the same
    model on every machine with the same kind of device.
    """

    # The search among plans.
    to_compare: Sample = Sample(500, 2500, 20, 0.5, 3.0)  # for comparing plans
    to_refine: Sample = Sample(1200, 10_000, 30, 0.5)  # for the final parameters
    steps: int = 25  # the most steps of Fisher scoring in one fit, unless `max_steps` is given
    trial_steps: int = 8  # the most steps when a change of plan is tried
    nats_per_parameter: float = 1.0  # what one more parameter must gain
    neighbours_nats: float = 1.5  # what a change must gain in addition, if neighbours score it
    # If neighbours explain less of the variance than the first share, a whole sample gains under 50
    # nats from them, and the search is on pools of rows. With learned sites, pools gain more as the
    # table grows, so the share grows with it, up to the second.
    weak_shares: tuple[float, float] = (0.04, 0.2)
    weak_share_rows: int = 5000  # the number of rows from which it grows
    # Pools whose ratio of signal to noise is below this are scored in larger samples.
    least_signal_to_noise: float = 0.1
    most_sample_growth: int = 4
    most_targets: int = 16  # Each term has a parameter for each pair of them.
    most_search_rows: int = 200_000  # A longer record is searched on about this many rows.
    stretches: int = 8  # the number of contiguous stretches that those rows form
    scattered_rows: int = 10_000  # rows from all over the record, added to the stretches

    # The average over kernels.
    weighing: AveragingSettings = AveragingSettings()
    # One series gets the average alone up to the first of these rows, and the plan alone from the
    # second. Between them, the plan's weight rises evenly.
    averaged_rows: tuple[int, int] = (100, 200)
    total_draws: int = 2000  # the number of draws from which a total's interval is found

    # Learned sites.
    most_rounds: int = 30
    round_tolerance: float = 0.5  # in nats. The loop ends when a round gains less.
    round_tolerance_per_row: float = 3e-4  # A large table's tolerance is this for each scored row.
    settled_nats: float = 5.0  # Changes of plan wait until a round gains less than this.
    first_site_steps: int = 4  # site updates before the first round
    site_steps_in_a_round: int = 2
    steps_in_a_round: int = 3  # of Fisher scoring
    # How far a log variance may fall in a round. Under sites that are still moving, a term that is
    # needed can look useless, and once it has vanished it cannot grow again.
    longest_fall: float = 1.0
    site_tolerance: float = 0.001  # in posterior standard deviations
    most_site_steps: int = 50
    most_effect_steps: int = 12  # Newton's steps on the effects, after the last round
    effect_tolerance: float = 0.5  # on the scale of the link
    likelihood_rows: int = 20_000  # the most rows to which a likelihood's parameters are fitted

    # The effects in the mean.
    most_harmonics: int = 168  # of one season
    most_stations: int = 1000  # the most stations or series that get levels of their own
    rows_per_station: int = 20  # With fewer rows, neighbours cover a station, so it needs no level.
    most_station_coefficients: int = 2000
    many_groups: int = 8  # Fewer groups say too little of their variance to be shrunk by it.
    effect_rows: int = 30_000  # the rows that are sampled to estimate the shared effects
    level_rows: int = 500_000  # the same with stations or groups, which each need their own rows
    effect_neighbours: int = 20

    days_around: int = 3  # the days before and after a holiday that may have effects too
    response_days: float = 0.5  # how far holidays and varying effects may lag their causes
    timing_error: float = 1.0  # the share of f's change in that time that then counts as noise
    # the pieces of the random walk that is added if rows are closer than that
    level_ramps: int = 24
    # In a record of less than a year, a trend must beat a yearly cycle by this many nats.
    straightness_nats: float = 3.0
    fading_days: float = 90.0  # the lengthscale of the term that otherwise replaces it

    # The effects that vary.
    varying_coefficients: int = 60  # the budget of one effect. A larger basis varies more coarsely.
    most_varying_coefficients: int = 2000  # An effect that needs more is refused.
    varying_harmonics: int = 6  # the harmonics of a season whose shape varies
    modulating_harmonics: int = 3  # the harmonics of the longer season with which it varies
    most_varying_harmonics: int = 24  # the same, for the season with which another effect varies
    varying_curve_knots: int = 6
    varying_ramps: tuple[int, int] = (8, 24)  # the fewest and most pieces of a change with time
    place_coefficients: int = 1000  # the budget of an effect that differs by place, over all knots
    knots: tuple[int, int] = (25, 300)  # the fewest and most knots for scattered places

    # Free covariances among stations (`network/`).
    network_stations: tuple[int, int] = (3, 100)  # the fewest and the most
    network_times: tuple[int, int] = (100, 20_000)  # the fewest times, and the most that are used
    times_per_station: int = 10  # the fewest distinct times for each station
    network_nats: float = 0.01  # what each held-out reading must gain
    # The time allowed for one exact pass. It is long, since neighbours lose a third of the gain.
    network_seconds: float = 60.0

    # The method.
    dense_rows: int = 3000  # Up to this many rows, their whole covariance is factored.
    iterated_dense_rows: int = 800  # the same limit, if it must be factored at every step
    most_exact_stations: int = 50  # More take longer to compile than neighbours take to run.
    exact_seconds: float = 5.0  # the time allowed for one exact pass of the Kalman filter
    pseudo_point_seconds: float = 7.5  # the same, with pseudo-points
    # the share of those times for learned sites, which need many passes
    site_sweeps_share: float = 0.2
    pseudo_point_counts: tuple[int, ...] = (200, 150, 100, 75, 50, 40, 30, 20)
    neighbours: int = 30

    # Training by gradients, for the parts that a user gives.
    gradient_seconds: float = 150.0  # the time from which the default number of steps is set
    slow_step_seconds: float = 0.5  # If a step takes longer, training goes through neighbours.
