"""The co-registration methods, one file each."""
