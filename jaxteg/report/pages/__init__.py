"""The HTML report, and the sections that several results share."""
