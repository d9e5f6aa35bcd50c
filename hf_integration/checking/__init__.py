"""Comparing a model with and without hashing, on its user's inputs."""
