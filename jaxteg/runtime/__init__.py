"""Compilers, caches, devices, threads and Dask. Nothing here knows of nets."""
