"""The immutable snapshot of a fit, and the solver that refits it."""
