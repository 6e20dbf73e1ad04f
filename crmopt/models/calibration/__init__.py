"""Fitting the loss model's inputs."""
