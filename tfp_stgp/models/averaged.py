"""`AveragedGPR`, which forecasts short series by averaging over many structural kernels."""

import warnings
from typing import Any, NoReturn

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_array, as_seed, require_count, require_finite
from tfp_stgp.inference.averaging.average import Average
from tfp_stgp.inference.averaging.draws import draws_by_series
from tfp_stgp.inference.averaging.graph import AverageGraph, ServedMixture
from tfp_stgp.inference.averaging.mixture import StudentMixture
from tfp_stgp.inference.averaging.panel import Panel
from tfp_stgp.inference.averaging.prior import draw_kernels
from tfp_stgp.inference.averaging.series_warnings import list_names, series_warnings
from tfp_stgp.inference.averaging.weighing import AveragingSettings, fit_average

from .base import Model

_SCALES = {"auto": (True, True), "gaussian": (True, False), "lognormal": (False, True)}


def _matrix(value: Any, name: str, shape: tuple[int | None, int | None]) -> np.ndarray:
    array = as_array(value, name)
    if array.ndim != 2 or any(x not in (None, y) for x, y in zip(shape, array.shape, strict=True)):
        wanted = ", ".join("any" if x is None else str(x) for x in shape)
        raise ValueError(f"{name} must have the shape [{wanted}], but it has {list(array.shape)}.")
    return array


class AveragedGPR(Model):
    """A model of many separate series, each under an average of kernels. It needs no training.

    A kernel is a sum of a random walk, a line, Matérn terms, seasons and noise. Each series' level
    and scale are integrated out, and its kernels are weighted by their marginal likelihood. The
    series share the prior over kernels. Time is linear in the number of rows.

        >>> X = np.arange(40.0)[:, None]
        >>> Y = np.hstack([10 + X, 5 * np.cos(np.pi * X / 2)])
        >>> Y += np.random.default_rng(0).normal(0, 0.05, Y.shape)
        >>> model = stgp.models.AveragedGPR((X, Y), periods=[4])
        >>> model.predict_quantiles([[40.0]], [0.5]).numpy().round()
        array([[[50.,  5.]]])

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and any others but `series_column`
        are covariates. Each column of Y is a series, in which NaN means not observed.
    :param series_column: the column of X that holds a whole number for each row's series. Y then
        has one column.
    :param periods: of any seasons, in the unit of time.
    :param likelihood: "gaussian", "lognormal", or "auto" for both where a series is positive.
    :param trend: whether every kernel has a straight line, or none. By default, some do.
    :param num_kernels: how many are drawn from the prior.
    :param num_members: how many stand for each series' posterior. Twice `num_kernels` keeps all.
    :param progress: whether to draw a progress bar while the kernels are weighed, at first use.
    :raises ValueError: if the data have the wrong shape, or values that the likelihood cannot give.
    """

    _SAVED_ATTRIBUTES = ("_weighed",)
    reads_in_python = True

    def __init__(
        self,
        data: Any,
        *,
        series_column: int | None = None,
        periods: Any = (),
        likelihood: str = "auto",
        trend: bool | None = None,
        num_kernels: int = 256,
        num_members: int = 32,
        progress: bool = False,
    ) -> None:
        super().__init__()
        X = _matrix(data[0], "X", (None, None))
        Y = _matrix(data[1], "Y", (len(X), None if series_column is None else 1))
        self._periods = np.ravel(as_array(periods, "periods"))
        require_count(num_kernels, "num_kernels")
        require_count(num_members, "num_members", least=2)
        if series_column is not None and not 0 < abs(series_column) < X.shape[1]:
            raise ValueError(f"`series_column` must be a column of X after time: {series_column}.")
        if likelihood not in _SCALES or trend not in (None, True, False):
            raise ValueError(
                f"`likelihood` must be one of {list(_SCALES)}, and `trend` True, False or None, "
                f"but they are {likelihood!r} and {trend!r}."
            )
        if not np.all(np.isfinite(self._periods) & (self._periods > 0)):
            raise ValueError(f"`periods` must be positive, but they are {periods!r}.")
        if np.isinf(Y).any() or np.isnan(Y).all():
            raise ValueError("Y must have some finite values, and no infinite one. Use NaN for it.")
        if likelihood == "lognormal" and np.any(Y <= 0):
            raise ValueError('A lognormal Y must be positive. Give likelihood="auto".')
        self._X, self._Y, self._series_column = X, Y, series_column
        self._likelihood, self._trend, self._progress = likelihood, trend, progress
        self._num_kernels, self._num_members = num_kernels, num_members
        self._weighed: Average | None = None
        self._checked(X)

    def _checked(self, X: Any) -> np.ndarray:
        X = _matrix(X, "X", (None, self._X.shape[1]))
        require_finite(X, "X")
        if self._series_column is not None and np.any(X[:, self._series_column] % 1):
            raise ValueError(f"Column {self._series_column} of X must hold whole numbers.")
        return X

    def _cells(self, X: Any) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the code, the time and the standardised covariates of each cell of Y."""
        width, column = self._Y.shape[1], self._series_column
        others = np.delete(np.arange(self._X.shape[1]), [0] if column is None else [0, column])
        cells, spreads = tf.repeat(X, width, 0), self._X[:, others].std(0)
        design = tf.gather(cells, others, axis=1) - self._X[:, others].mean(0)
        codes = tf.cast(tf.range(tf.shape(cells)[0]) % width, tf.float64)
        design /= np.where(np.ptp(self._X[:, others], axis=0) > 0, spreads, 1)
        return codes if column is None else cells[:, column], cells[:, 0], design

    @property
    def _average(self) -> Average:
        if self._weighed is None:
            values = self._Y.ravel()
            seen = ~np.isnan(values)
            codes, times, design = (x.numpy()[seen] for x in self._cells(self._X))
            panel = Panel.of(codes, times, values[seen], design)
            for caution in series_warnings(panel, str):
                warnings.warn(caution, RuntimeWarning, stacklevel=3)
            kernels = draw_kernels(self._num_kernels, list(self._periods / panel.step), self._trend)
            sizes, scales = (
                AveragingSettings(self._num_kernels, self._num_members),
                _SCALES[self._likelihood],
            )
            self._weighed = fit_average(panel, kernels, scales, sizes, self._progress)
        return self._weighed

    def _queries(self, X: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        codes, times, design = map(np.asarray, self._cells(self._checked(X)))
        if len(unseen := np.setdiff1d(codes, self._average.panel.codes)):
            warnings.warn(
                f"The model has no rows of the series {list_names(unseen, str)}, so it gives the "
                "mean and the spread of all its rows.",
                RuntimeWarning,
                stacklevel=3,
            )
        return codes, times, design

    def _by_column(self, *cells: Any) -> Any:
        return tuple(tf.reshape(x, [-1, self._Y.shape[1]]) for x in cells)

    @property
    def row_count(self) -> int:
        """The number of rows in which anything is observed."""
        return int(np.sum(~np.isnan(self._Y).all(1)))

    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return log p(Y) of the series that vary, under flat priors on level and log scale."""
        return tf.constant(self._average.log_evidence, tf.float64)

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return the log marginal likelihood. The model has no parameters to train."""
        return self.log_marginal_likelihood()

    def predict_f(self, Xnew: Any, full_cov: bool = False) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the mean and variance [N, P] of an observation's expected value.

        :param Xnew: [N, D], at any times.
        :param full_cov: must be False, since the average is not Gaussian.
        """
        if full_cov:
            raise NotImplementedError(
                "An average over kernels is not Gaussian, so a covariance does not describe it. "
                "Use `predict_f_samples`."
            )
        return self._by_column(*self._average.predict(*self._queries(Xnew)).moments(noisy=False))

    def predict_y(self, Xnew: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the mean and variance [N, P] of a new observation.

        :param Xnew: [N, D], at any times.
        """
        return self._by_column(*self._average.predict(*self._queries(Xnew)).moments())

    def predict_quantiles(self, Xnew: Any, shares: Any) -> tf.Tensor:
        """Return the mixture's quantiles [shares, N, P] of a new observation.

        :param Xnew: [N, D], at any times.
        :param shares: numbers between 0 and 1, such as [0.025, 0.5, 0.975].
        """
        shares = np.ravel(as_array(shares, "shares"))
        if not (len(shares) and np.all((shares > 0) & (shares < 1))):
            raise ValueError(f"`shares` must be between 0 and 1, but they are {shares}.")
        mixture = self._average.predict(*self._queries(Xnew))
        return tf.stack(self._by_column(*map(mixture.quantile, shares)))

    def predict_log_density(self, data: Any) -> tf.Tensor:
        """Return the log density [N] of each new row, summed over its observed columns.

        :param data: (X [N, D], Y [N, P]).
        """
        mixture = self._average.predict(*self._queries(data[0]))
        Y = _matrix(data[1], "Y", (len(data[0]), self._Y.shape[1]))
        served = ServedMixture(lambda _: mixture, (self._X.shape[1], Y.shape[1]))
        return served.predict_log_density((data[0], tf.constant(Y)))

    def predict_f_samples(self, Xnew: Any, num_samples: int, *, seed: Any = None) -> tf.Tensor:
        """Return joint draws [num_samples, N, P] of the expected values.

        :param Xnew: [N, D], at any times.
        :param num_samples: how many draws.
        :param seed: an integer, which always gives the same draws.
        """
        require_count(num_samples, "num_samples")
        queries, number = self._queries(Xnew), int(as_seed(seed)[1]) % 2**32
        draws = np.empty([num_samples, len(queries[0])])
        for cells, found in draws_by_series(self._average, *queries, num_samples, number):
            draws[:, cells] = found
        return tf.constant(draws.reshape(num_samples, -1, self._Y.shape[1]))

    def leave_one_out(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the mean and variance [N, P] of each value from the others, or NaN if missing."""
        seen = ~np.isnan(self._Y)
        moments = np.full([2, *seen.shape], np.nan)
        moments[:, seen] = self._average.left_out(np.arange(seen.sum())).moments()
        return tf.constant(moments[0]), tf.constant(moments[1])

    def saved_arguments(self) -> dict[str, Any]:
        self._weighed = self._average  # A loaded model then answers alike under any later prior.
        names = "series_column", "periods", "likelihood", "trend", "num_kernels", "num_members"
        return {"data": (self._X, self._Y), **{x: getattr(self, f"_{x}") for x in names}}

    def current_posterior(self) -> NoReturn:
        """Raise, because an average is not Gaussian and so has no `Posterior`."""
        raise TypeError("An AveragedGPR has no one Gaussian posterior. Use its own predictions.")

    def for_export(self) -> Any:
        graph = AverageGraph(self._average)

        def predict(X: tf.Tensor) -> StudentMixture:
            return graph.predict(*self._cells(X))

        return ServedMixture(predict, (self._X.shape[1], self._Y.shape[1]))
