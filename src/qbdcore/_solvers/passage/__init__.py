"""First passage one level down in a quasi-birth-death process: the matrices G and R.

Throughout, the diagonal of `local` is ignored, so discrete and continuous time are one case. A
`reward` is each phase's rate of earning, 1 for plain time; it is given only for a stable process.
"""
