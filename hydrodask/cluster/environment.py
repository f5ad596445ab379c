"""What a local worker needs in its environment before its libraries load."""

WORKER_ENVIRONMENT = {
    # Dask's setting hands every freed array back to the system, and each task then pays for its
    # page faults anew. Our tasks use the same few sizes over and over.
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
}
