"""How bad, and how good, the tail can be over every dependence that fits what is known."""
