"""The only code that imports matplotlib. Nothing imports it until a plot is asked for."""
