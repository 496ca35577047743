"""The max-plus recursion as CUDA C++, in which one launch takes every lane through a thousand steps or more."""
