"""The light-curve estimator and its results."""
