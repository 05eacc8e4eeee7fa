"""Text as people save it, and the point tables in it."""
