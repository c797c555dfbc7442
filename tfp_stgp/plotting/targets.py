"""The one target of a model that a picture shows."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.tables.data.design import Design
from tfp_stgp.tables.data.scaling import Scaling
from tfp_stgp.tables.data.schema import TARGET, Rows, Schema
from tfp_stgp.tables.model import TableModel

from .axes import escaped


@dataclass(frozen=True, eq=False)
class Target:
    """A model, with the code of one of its targets. A model of one target has only the code 0."""

    fitted: TableModel
    code: int

    @classmethod
    def of(cls, model: Any, name: str | None) -> "Target":
        """Return the model's target of that name or, for None, its first."""
        fitted = TableModel.around(model)
        return cls(fitted, fitted.scaling.columns.target_code(name))

    @property
    def parts(self) -> list["Target"]:
        """The same target in a hurdle's models of presence and size, or else only this target.

        The last is the one that `fitted.model` describes.
        """
        return [Target(part, self.code) for part in self.fitted.parts.values()]

    @property
    def columns(self) -> Schema:
        return self.fitted.scaling.columns

    @property
    def name(self) -> str:
        return self.columns.target_columns[self.code]

    @property
    def scaling(self) -> Scaling:
        """The model's scaling, with this target's centre and spread."""
        return self.fitted.scaling.of_target(self.code)

    @functools.cached_property
    def is_own(self) -> np.ndarray:
        """Whether each fitted row is a reading of this target."""
        return np.asarray(self.columns.target_codes(self.fitted.rows.inputs) == self.code)

    @functools.cached_property
    def rows(self) -> Rows:
        return self.fitted.rows.where(self.is_own)

    @functools.cached_property
    def design(self) -> Design:
        """The times and places at which this target was read."""
        return Design(self.columns, self.rows.inputs)

    @property
    def is_scattered(self) -> bool:
        """Whether the readings were taken at ever new places, and not again at stations."""
        return bool(self.columns.space) and len(self.rows.values) < 2 * len(self.design.stations[0])

    def among(self, output: pd.DataFrame) -> pd.DataFrame:
        """Return this target's rows of one of the model's outputs."""
        return output[output[TARGET] == self.name] if self.columns.targets else output

    def label(self, latent: bool = False, squared: bool = False) -> str:
        """Return an axis label: the target's name and its unit.

        :param latent: whether the axis shows f, which is on the scale of any link.
        :param squared: whether the axis shows a variance.
        """
        link = " or ".join(part.fitted.family.link or "" for part in self.parts)
        unit = self.fitted.units
        if latent and link:
            return escaped(f"{self.name}, {link} scale")
        if unit and squared:
            unit = f"{unit}²" if unit.lstrip("°").isalpha() else f"({unit})²"
        return escaped(f"{self.name}, {unit}" if unit else self.name)
