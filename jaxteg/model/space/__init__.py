"""What may be chosen: variables, structures, and the designs that they allow."""
