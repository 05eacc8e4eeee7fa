"""Tie points to a model."""
