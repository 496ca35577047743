"""Where kernels run: devices, compilation, threads and Dask."""
