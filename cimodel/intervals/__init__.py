"""Outlier bounds for data known only as intervals (Kreinovich et al. 2003)."""

from cimodel.intervals._bounds import METHODS, inner_bounds, outlier_bounds
from cimodel.intervals._degree import outlier_degree
from cimodel.intervals._plot import plot_outliers
from cimodel.intervals._results import Degree, End, InnerBounds, OutlierBounds, Verdict

__all__ = [
    "METHODS",
    "Degree",
    "End",
    "InnerBounds",
    "OutlierBounds",
    "Verdict",
    "inner_bounds",
    "outlier_bounds",
    "outlier_degree",
    "plot_outliers",
]
