"""A dataset in Gammapy's own fits: which sources are fitted, and their likelihood."""
