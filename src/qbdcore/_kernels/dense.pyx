"""Dense row-major blocks: products, and M-matrices factored without subtraction."""

include "dense/products.pxi"
include "dense/mmatrix.pxi"
