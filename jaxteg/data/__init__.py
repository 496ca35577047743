"""From measured data to a model: distributions for times, calendars for arrivals, and lines from logs."""
