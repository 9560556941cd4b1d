"""Whole analyses from settings to an output folder, for one field or a survey."""
