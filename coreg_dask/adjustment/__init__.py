"""From observations to each date's correction, and how good that is."""
