"""The user's frame, formula, levels and occasions, aligned to the fitted rows."""
