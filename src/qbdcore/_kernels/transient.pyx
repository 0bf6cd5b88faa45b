"""Chains over time: uniformisation, repeated squaring, and times to absorption."""

include "transient/slices.pxi"
include "transient/window.pxi"
include "transient/stepping.pxi"
include "transient/squaring.pxi"
include "transient/uniformisation.pxi"
include "transient/absorption.pxi"
