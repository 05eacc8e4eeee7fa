"""A scene against a scene."""
