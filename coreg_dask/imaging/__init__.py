"""Pixel arithmetic on NumPy arrays, and views that apply it window by window."""
