"""What is known of a net without conflicts, from its circuits."""
