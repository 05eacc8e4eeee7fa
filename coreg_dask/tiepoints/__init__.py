"""Tie points between two scenes."""
