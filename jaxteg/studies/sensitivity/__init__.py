"""`sensitivity`: how far the measures move with each delay, token and purchase."""
