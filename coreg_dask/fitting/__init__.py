"""Fit models to tie points and heights: polynomials, meshes, kriged fields, attitude corrections and surfaces."""
