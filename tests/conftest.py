import os

# The tests run side by side, where BLAS's threads would only get in each other's way. Those that
# are about threads raise the limit themselves.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
