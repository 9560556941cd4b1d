"""The search for sources that a fit lacks, over position, start and duration."""
