"""One recipe per command, the output folder, and resuming."""
