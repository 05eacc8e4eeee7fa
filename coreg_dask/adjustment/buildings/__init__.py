"""The heights of the map's buildings, and which dates show them."""
