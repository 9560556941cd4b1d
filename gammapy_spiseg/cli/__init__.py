"""The ``spiseg`` command: flags and help texts only. The work is in `workflow`."""
