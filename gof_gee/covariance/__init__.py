"""Clusters, and working covariances applied to all of them at once."""
