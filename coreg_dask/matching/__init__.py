"""Arrays to tie points."""
