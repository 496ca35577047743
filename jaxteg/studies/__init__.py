"""One question each: what to simulate for it, and what the runs then say."""
