"""Simulated data: two trials modelled on the paper's applications, and its simulation designs."""

from pstrat.datasets import flu_shot, swog
from pstrat.datasets.designs import simulate

__all__ = ["flu_shot", "simulate", "swog"]
