"""Estimators, each a function of the case weights."""
