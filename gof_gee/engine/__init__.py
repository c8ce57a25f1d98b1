"""The GofTest interface, and what runs and combines the tests."""
