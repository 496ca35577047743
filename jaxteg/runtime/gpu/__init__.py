"""NVIDIA's driver and compiler, and the writing of C++ for them."""
