"""The ``spiseg`` command, its configuration, and survey runs."""
