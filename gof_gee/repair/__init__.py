"""What is a better model? The candidates, the search among them, and `refine`."""
