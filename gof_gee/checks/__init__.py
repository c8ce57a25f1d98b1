"""The GofTest interface, and one module for each built-in test."""
