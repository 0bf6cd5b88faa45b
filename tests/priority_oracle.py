"""Priority queues, enumerated state by state."""

import math

import numpy as np
from oracles import explore, gth
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply

import qbdcore as qc


def rules_of(model, shape):
    """A state is the number present of each class, and the number in service."""
    classes = range(len(shape))

    def settled(present, serving):
        serving = [0] * len(shape) if model.preemptive else list(serving)
        for k in classes:
            serving[k] += min(present[k] - serving[k], model.servers - sum(serving))
        return tuple(present), tuple(serving)

    def rules(state):
        present, serving = np.array(state)
        for k, one in enumerate(np.eye(len(shape), dtype=int)):
            if present[k] < shape[k] - 1:
                yield settled(present + one, serving), model.arrival_rates[k]
            yield settled(present - one, serving - one), serving[k] * model.service_rates[k]

    return rules


def enumerated(model, shape, t=None):
    """The joint distribution if arrivals are lost at the edge of the box."""
    states, generator = explore([((0,) * len(shape),) * 2], rules_of(model, shape))
    if t is None:
        weights = gth(generator)
    else:
        weights = expm_multiply(csr_array(generator.T * t), np.eye(1, len(states))[0])
    joint = np.zeros(shape)
    for (present, _), weight in zip(states, weights, strict=True):
        joint[present] += weight
    return joint


def flows(model, joint):
    """Under preemption, into and out of each state that is not on a far face of the box."""
    present = np.indices(joint.shape)
    serving = np.clip(model.servers - (present.cumsum(axis=0) - present), 0, present)
    inflow, outflow = np.zeros((2, *joint.shape))
    for k in range(joint.ndim):
        arriving = model.arrival_rates[k] * joint
        leaving = model.service_rates[k] * serving[k] * joint
        outflow += arriving + leaving
        inflow += np.roll(arriving, 1, k) * (present[k] > 0) + np.roll(leaving, -1, k)
    inner = (slice(-1),) * joint.ndim
    return inflow[inner], outflow[inner]


def mean_sojourns(model):
    """At one server, by the classical formulas."""
    loads, rates = model.arrival_rates / model.service_rates, model.service_rates
    through = np.array([math.fsum([1, *-loads[: k + 1]]) for k in range(len(loads))])
    above = np.append(1, through[:-1])
    if model.preemptive:
        return (loads / rates).cumsum() / (above * through) + 1 / (rates * above)
    return (loads / rates).sum() / (above * through) + 1 / rates


def queue(arrivals, services, servers=1, preemptive=True):
    return qc.PriorityQueue(
        arrival_rates=arrivals, service_rates=services, servers=servers, preemptive=preemptive
    )


def random_queue(rng, classes, loads, servers, decades, preemptive=True):
    """In any unit. The service rates are equal, nearly equal, or up to some decades from 1."""
    services = 10 ** (rng.uniform(-1, 1, classes) * rng.choice([0, 1e-9, decades, decades]))
    services *= 10 ** rng.uniform(-12, 12)
    shares = 10 ** (rng.uniform(-1, 0, classes) * rng.choice([0, 1, 6]))
    arrivals = rng.choice(loads) * servers * services * shares / shares.sum()
    return queue(arrivals, services, servers, preemptive)
