"""Simulated data: two trials modelled on the paper's applications, its designs, and your own."""

from pstrat.datasets import flu_shot, swog
from pstrat.datasets.designs import simulate

__all__ = ["flu_shot", "simulate", "swog"]
