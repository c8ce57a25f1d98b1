"""The dropout model, and GEE weighted by it."""
