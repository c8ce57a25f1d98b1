"""Advice as a change to the fit, which is carried out before it is offered, and prints as code."""
