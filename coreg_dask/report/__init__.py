"""report.html, its figures and its verdicts."""
