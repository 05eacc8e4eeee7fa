"""Vector maps."""
