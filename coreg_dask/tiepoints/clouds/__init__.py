"""Finding the clouds of a pair."""
