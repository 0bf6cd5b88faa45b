"""How many beds an intensive-care unit needs, if patients who must wait then stay longer.

The figures are made up. Times are in days.
"""

import qbdcore as qc

ADMISSIONS, PROMPT_STAY, DELAYED_STAY = 5.0, 4.0, 4 / 0.7


def unit(beds, delayed_stay):
    rates = {"fast_rate": 1 / PROMPT_STAY, "slow_rate": 1 / delayed_stay}
    return qc.SlowdownQueue(arrival_rate=ADMISSIONS, servers=beds, **rates)


def fewest_beds(delayed_stay, most_delayed):
    target = f"delay_probability <= {most_delayed}"
    return qc.smallest(unit(25, delayed_stay), "servers", until=target).value


print("share delayed   beds without slowdown   with it   the smaller unit, under slowdown")
for share in (0.5, 0.1, 0.02):
    planned, needed = fewest_beds(PROMPT_STAY, share), fewest_beds(DELAYED_STAY, share)
    try:
        outcome = f"delays {unit(planned, DELAYED_STAY).solve().delay_probability:.1%}"
    except qc.UnstableError:
        outcome = "its line grows without bound"
    print(f"{share:13.0%} {planned:23} {needed:9}   {outcome}")
