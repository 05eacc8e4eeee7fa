"""Time, memory and error on generated scenes. See docs/performance.md."""
