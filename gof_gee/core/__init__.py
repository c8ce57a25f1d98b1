"""Projection, variance estimates and reference distributions, shared by every test."""
