"""The step as machine code for the CPU, written for LLVM."""
