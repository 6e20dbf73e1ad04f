"""Constraints: small objects that each add themselves to the problem's Pyomo model."""
