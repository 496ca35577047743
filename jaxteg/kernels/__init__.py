"""From designs to sums for each replication. `interface` says what each kernel offers, and `choice` picks one."""
