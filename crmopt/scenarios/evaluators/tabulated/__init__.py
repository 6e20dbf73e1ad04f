"""For large books: the small names by tables of their moments, and the few large ones by draws."""
