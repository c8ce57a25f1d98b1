"""How large a misfit is, and where it lies."""
