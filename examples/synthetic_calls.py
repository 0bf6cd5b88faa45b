"""Makes synthetic_calls.csv: the calls to a made-up help desk on ten weekdays."""

import numpy as np
import pandas as pd

CALLS_AN_HOUR = np.array([25, 55, 75, 70, 45, 50, 65, 55, 35, 20])  # from 08:00


def calls(days=10, size=1.0, seed=3):
    random, frames = np.random.default_rng(seed), []
    for day in pd.bdate_range("2024-03-04", periods=days):
        counts = random.poisson(CALLS_AN_HOUR * size * random.gamma(25, 1 / 25))
        hours = np.sort(8 + np.arange(len(counts)).repeat(counts) + random.random(counts.sum()))
        talk = random.lognormal(5.9, 0.8, len(hours)) * np.where(hours < 13, 1, 1.2)
        start = day + pd.to_timedelta((hours * 3600).astype(int), "s")
        frames.append(pd.DataFrame({"Start": start, "Talk (s)": np.ceil(talk).astype(int)}))
    return pd.concat(frames)


if __name__ == "__main__":
    calls().to_csv("synthetic_calls.csv", index=False)
