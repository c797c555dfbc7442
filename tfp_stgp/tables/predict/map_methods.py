"""The methods of `TableModel` that make maps."""

import abc
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.cells import beside
from ..data.design import Design
from ..data.grids import grid_inputs
from . import maps


class MapMethods(abc.ABC):
    """A model that can predict at rows of inputs gets these ways to predict on a grid."""

    @property
    @abc.abstractmethod
    def sampling_design(self) -> Design: ...

    @abc.abstractmethod
    def predict_at_inputs(
        self, inputs: np.ndarray, level: float, above: float | None = None, quantiles: Any = ()
    ) -> dict[str, np.ndarray]: ...

    def grid(
        self,
        time: Any = None,
        *,
        horizon: Any = None,
        resolution: int = 50,
        bounds: Any = None,
        values: Mapping[str, Any] | None = None,
        level: float = 0.95,
        above: float | None = None,
        quantiles: Any = (),
        mask: Any = None,
    ) -> pd.DataFrame:
        """Predict on a map at one time, by default the last. The first axis changes fastest.

        :param time: of the map.
        :param horizon: without a time, the map is of the end of this forecast.
        :param resolution: the number of points on each side.
        :param bounds: (west, east, south, north). By default, just round the fitted places.
        :param values: of any other inputs. By default, their means.
        :param level: as for `predict`.
        :param above: as for `predict`.
        :param quantiles: as for `predict`.
        :param mask: keeps only the cells inside a polygon: a file such as GeoJSON, or anything with
            `__geo_interface__`.
        """
        values = {} if values is None else dict(values)
        inputs = grid_inputs(self.sampling_design, time, horizon, resolution, bounds, values)
        inputs = self.sampling_design.columns.for_each_target(inputs)
        results = self.predict_at_inputs(inputs, level, above, quantiles)
        return beside(self.sampling_design.columns.frame(inputs), results)

    def to_xarray(self, times: Any = None, resolution: int = 50) -> Any:
        """Maps as an `xarray.Dataset`, at one time or several. By default, at the last.

        :param times: one, or a list.
        :param resolution: the number of points on each side.
        :returns: `mean`, `std`, `lower` and `upper`, over time and the two coordinates.
        """
        return maps.to_xarray(self, times, resolution)
