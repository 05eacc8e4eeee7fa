"""One recipe for each command, and the job that the recipes share."""
