"""The exact problem of a few candidate steps, with all other data folded into two fronts."""
