"""Results laid out for people: in the terminal and as HTML."""
