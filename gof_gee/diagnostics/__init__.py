"""Cluster residuals and their envelope, influence, and selection criteria."""
