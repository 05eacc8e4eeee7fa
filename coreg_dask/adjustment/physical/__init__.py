"""The physical model: the pointing of each date, and a terrain that all dates share."""
