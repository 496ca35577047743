"""What is known of any net, from its flows and invariants."""
