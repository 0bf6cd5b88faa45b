"""Expectation-maximisation, for durations and for streams."""

include "fitting/hyper_erlang.pxi"
include "fitting/hidden_markov.pxi"
include "fitting/acyclic.pxi"
