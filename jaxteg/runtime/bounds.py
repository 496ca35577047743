"""The checked mode, in which compiled loops test every index. It is for tests, and several times as slow."""

import os

CHECKS_BOUNDS = os.environ.get("JAXTEG_CHECK_BOUNDS") == "1"  # read once, since compiled code depends on it
