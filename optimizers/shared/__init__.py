"""What all methods share: the question, the driver, the evidence on a design, and the conclusion."""
