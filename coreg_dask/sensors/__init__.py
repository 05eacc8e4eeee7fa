"""Scenes as vendors deliver them, and RPC files."""
