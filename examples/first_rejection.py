"""How long an empty M/M/1 queue with five places turns nobody away (Sommereder, 3.3.1)."""

import qbdcore as qc

CAPACITY, SERVICE_RATE = 5, 1.0


def first_rejection(arrival_rate):
    def rules(present):
        if present < CAPACITY:
            yield present + 1, arrival_rate
        else:
            yield present, arrival_rate, "rejected"
        if present > 0:
            yield present - 1, SERVICE_RATE

    return qc.CTMC.from_rules(0, rules).time_to_event(0, "rejected")


print("arrival rate   mean time   median   none by t = 50")
for rate in (0.1, 0.5, 0.8, 1.0, 1.5):
    time = first_rejection(rate)
    print(f"{rate:12} {time.mean():11.1f} {time.ppf(0.5):8.1f} {time.sf(50):16.4f}")
