"""The models that the estimators rest on: scores, propensity, outcomes and censoring."""
