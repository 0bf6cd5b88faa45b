"""A level that independent servers move, and the states below it."""
