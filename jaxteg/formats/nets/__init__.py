"""The nets of other tools, with one file for each."""
