"""What the estimator returns: the result of a field, its tables and its storage."""
