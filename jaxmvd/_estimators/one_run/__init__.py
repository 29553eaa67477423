"""Estimators that weigh the costs of a single run."""
