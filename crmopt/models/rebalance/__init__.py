"""Choosing holdings that cut the tail."""
