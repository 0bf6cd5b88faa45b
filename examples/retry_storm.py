"""Time-outs and retries keep a service down long after a burst has passed.

Ten workers can finish 10 requests a second, and 9 arrive. A request times out after 2 seconds in
line. For 10 seconds the rate trebles. Clients who give up leave a service that recovers at once.
Clients who always retry carry the whole burst with them, and one spare worker must clear it.
"""

import qbdcore as qc

RATES, LENGTHS = [9, 27, 9, 9, 9, 9], [20, 10, 10, 40, 80, 160]


def timed_out(retry):
    """The share of attempts that time out, in each interval."""
    service = qc.Queue(
        arrivals=qc.Poisson(9),
        service=qc.Exponential(mean=1),
        servers=10,
        patience=qc.Deterministic(2),
        retry=retry,
    )
    solution = qc.Timeline(service, {"arrivals.rate": RATES}, lengths=LENGTHS).solve(tol=1e-4)
    return [x.abandonment_probability for x in solution.intervals]


if __name__ == "__main__":
    storm = timed_out(qc.Retry(qc.Exponential(mean=5), abandoned=1))
    print("seconds  requests a second  timed out  with retries")
    for length, rate, calm, stormy in zip(LENGTHS, RATES, timed_out(None), storm, strict=True):
        print(f"{length:7}  {rate:17}  {calm:9.0%}  {stormy:12.0%}")
