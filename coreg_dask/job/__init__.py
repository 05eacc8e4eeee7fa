"""A job in its output folder: its scenes, stored results, lock, status and publishing."""
