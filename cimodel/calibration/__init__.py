"""Bands that hold for new rows: make them, apply them, and compare them with classical ones."""

from cimodel.calibration._calibrate import calibrate
from cimodel.calibration._calibration import Calibration
from cimodel.calibration._check import BandCheck, Excursion, check
from cimodel.calibration._compare import Comparison, Trial, compare
from cimodel.calibration._plots import plot_check, plot_comparison, plot_profile
from cimodel.calibration._profile import Profile
from cimodel.calibration._uniform import alpha_for_width, rows_needed, width_for_alpha

__all__ = [
    "BandCheck",
    "Calibration",
    "Comparison",
    "Excursion",
    "Profile",
    "Trial",
    "alpha_for_width",
    "calibrate",
    "check",
    "compare",
    "plot_check",
    "plot_comparison",
    "plot_profile",
    "rows_needed",
    "width_for_alpha",
]
