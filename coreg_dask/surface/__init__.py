"""Heights of buildings, the surface with their roofs, and true orthoimages through it."""
