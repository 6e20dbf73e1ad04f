"""Systemic scenarios, conditional laws, loss samples, and the evaluators built on them."""
