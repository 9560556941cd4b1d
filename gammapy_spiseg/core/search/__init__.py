"""Where the steps are: the objective, its penalties, and the searches that minimise it."""
