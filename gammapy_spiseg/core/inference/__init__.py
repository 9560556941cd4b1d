"""What a fit says beyond its fluxes: change points, misfits, and missing sources."""
