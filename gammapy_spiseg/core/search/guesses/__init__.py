"""Edits that no window would find: guessed from a fit, then costed exactly."""
