"""One recipe for each command."""
