"""One run, event by event: as a log, as a timeline, and as a MILP."""
