"""Tiled passes and their reducers: the steps that the commands are made of."""
