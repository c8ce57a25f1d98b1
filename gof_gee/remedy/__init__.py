"""Candidate changes to a model, the size of its misfit, and the search that follows them."""
