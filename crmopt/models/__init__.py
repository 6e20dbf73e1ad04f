"""Declarative risk problems."""
