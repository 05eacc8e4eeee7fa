"""Frozen values: grids, RPCs, displacement fields and tie points. Positions are (row, col)."""
