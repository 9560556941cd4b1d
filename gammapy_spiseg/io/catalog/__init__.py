"""Source catalogues."""
