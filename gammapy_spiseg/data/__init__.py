"""The exposures as plain arrays: their container, selections, times and names."""
