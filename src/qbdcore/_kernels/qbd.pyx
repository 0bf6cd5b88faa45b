"""Chains of levels: the matrices G and R, and the elimination of finitely many levels."""

# For the methods that halve the levels at each step.
cdef enum:
    MAX_STEPS = 200
    # When some phases drift up and others down, neither block vanishes. By this step a level
    # stands for 2**120, and whatever has not moved is taken not to.
    PATIENT_STEPS = 120

include "qbd/cyclic_reduction.pxi"
include "qbd/deflation.pxi"
include "qbd/logarithmic_reduction.pxi"
include "qbd/doubling.pxi"
include "qbd/substitution.pxi"
include "qbd/schur.pxi"
include "qbd/levels.pxi"
