"""Result objects, and their text, HTML and LaTeX."""
