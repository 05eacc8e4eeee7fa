"""Figures, HTML and JSON."""
