"""How far each stand-in puts the mean number at the second of two stations, in per cent."""

import qbdcore as qc

KINDS = "one_moment two_moments three_moments five_moments ipp correlated lumped"
SMALL = (
    qc.Station(qc.Exponential(rate=1), capacity=3),
    qc.Station(qc.Exponential(rate=0.5), capacity=3),
)
LARGE = (
    qc.Station(qc.fit.moments(mean=1, scv=4), capacity=30),
    qc.Station(qc.Erlang(2, mean=1), capacity=30),
)
CASES = [
    (SMALL, "departure", [0.2, 0.5, 1, 2, 3]),
    (SMALL, "overflow", [0.2, 0.5, 1, 2, 3]),
    (LARGE, "departure", [0.5, 0.8, 1, 2]),
    (LARGE, "overflow", [0.5, 0.8, 1, 2]),
]


def rows(stations, on, rates):
    for rate in rates:
        network = qc.Network(
            sources={"in": qc.Poisson(rate)},
            stations=dict(zip("ab", stations, strict=True)),
            routes=[qc.Route("in", "a"), qc.Route("a", "b", on=on)],
        )
        exact = network.solve("exact")["b"].customers.mean()
        means = [
            network.solve("decomposition", stand_in=kind)["b"].customers.mean()
            for kind in KINDS.split()
        ]
        errors = [f"{100 * (mean / exact - 1):z.1f}" for mean in means]
        yield f"| {on} | {rate} | {exact:.4g} | {' | '.join(errors)} |"


if __name__ == "__main__":
    for case in CASES:
        print(*rows(*case), sep="\n")
