import os

# Tiny matrices: BLAS threads would only take the cores from the tests on real sockets.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
