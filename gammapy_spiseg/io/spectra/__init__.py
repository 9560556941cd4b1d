"""Other instruments' spectra, in OGIP's formats."""
