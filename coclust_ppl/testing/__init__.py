"""Tests of inference against its NumPyro model, on data that are drawn from that model."""

from coclust_ppl.testing._ascent import AscentResult, ascent
from coclust_ppl.testing._calibration import CalibrationResult, calibration
from coclust_ppl.testing._geweke import GewekeResult, geweke

__all__ = ["AscentResult", "CalibrationResult", "GewekeResult", "ascent", "calibration", "geweke"]
