"""Arrays and frames in, a Figure out. matplotlib is imported only when a plot is asked for."""
