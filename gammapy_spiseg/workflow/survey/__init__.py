"""Surveys: many fields and bands, each saved as it finishes."""
