"""Adjustment: from observations to each scene's correction and its quality."""
