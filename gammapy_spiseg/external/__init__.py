"""Other instruments' light curves: their blocks, their sources, and comparisons with ours."""
