"""A finite chain over time.

A chain in continuous time is uniformised: it is a chain in discrete time whose steps come as a
Poisson stream. Time is then counted in mean steps.
"""
