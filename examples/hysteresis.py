"""A queue that slows its arrivals when it grows long (Sommereder, 3.1.2 and 7.2.2).

Arrivals are throttled once STOP customers are present, and released when only GO are left.
"""

import qbdcore as qc

CAPACITY, STOP, GO = 5, 4, 1
ARRIVAL_RATES = {"normal": 1.2, "reduced": 0.4}
SERVICE_RATE = 1.0


def rules(state):
    present, mode = state
    if present == CAPACITY:
        yield state, ARRIVAL_RATES[mode], "rejected"
    else:
        after = "reduced" if present + 1 >= STOP else mode
        yield (present + 1, after), ARRIVAL_RATES[mode], "admitted"
    if present > 0:
        yield (present - 1, "normal" if present - 1 <= GO else mode), SERVICE_RATE


chain = qc.CTMC.from_rules((0, "normal"), rules)
shares = dict(zip(chain.states, chain.stationary(), strict=True))

mean_present = sum(present * share for (present, _), share in shares.items())
throttled = sum(share for (_, mode), share in shares.items() if mode == "reduced")
# Fewer customers come while the queue is full, so this is below the share of time that it is.
blocking = chain.rate("rejected") / (chain.rate("rejected") + chain.rate("admitted"))
spell = chain.stay(lambda state: state[1] == "reduced")

print(f"mean number present       {mean_present:.4f}")
print(f"share of time throttled   {throttled:.4f}")
print(f"share of time full        {shares[CAPACITY, 'reduced']:.4f}")
print(f"share of arrivals lost    {blocking:.4f}")
print(f"a throttled spell lasts   {spell.mean():.4f}, and 1 in 20 over {spell.isf(0.05):.2f}")
