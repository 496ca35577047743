"""From a request to tasks: where it runs, how its lanes are laid out, and the state between two calls."""
