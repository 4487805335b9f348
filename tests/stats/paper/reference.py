"""The paper's estimators from raw rows, one problem at a time, with a plain grid for ω."""

import numpy as np
import pandas as pd


def problem_table(rows):
    records = []
    for _, own in rows.groupby("g"):
        labeled, unlabeled = own[own.y.notna()], own[own.y.isna()]
        records.append(
            {
                "n": len(labeled), "N": len(unlabeled),
                "Y": labeled.y.mean(), "Z": labeled.f.mean(), "T": unlabeled.f.mean(),
                "sigma2": labeled.y.var(), "tau2": own.f.var(), "gamma": labeled.y.cov(labeled.f),
            }
        )  # fmt: skip
    return pd.DataFrame(records)


def reference(rows, method, moments="pooled"):
    p = problem_table(rows)
    n, N, target = p.n, p.N, p["T"]
    own_power = (N / (n + N) * p.gamma / p.tau2).clip(0, 1)
    one_power = np.clip((p.gamma / n).sum() / (p.tau2 * (1 / n + 1 / N)).sum(), 0, 1)
    power = {"classical": 0, "shrink_classical": 0, "ppi": 1, "unipt": one_power, "unipas": one_power}.get(
        method, own_power
    )
    source = p.Y + power * (target - p.Z)
    if method in ("classical", "ppi", "pt", "unipt", "prediction"):
        return target if method == "prediction" else source

    def variance(sigma2, tau2, gamma):
        return (sigma2 / n + power**2 * tau2 * (1 / n + 1 / N) - 2 * power * gamma / n).clip(lower=0).to_numpy()

    labeled = rows[rows.y.notna()]
    chosen = (labeled.y.var(), rows.f[rows.y.isna()].var(), labeled.y.cov(labeled.f))
    if moments == "per_problem" or method == "unipas":
        chosen = (p.sigma2, p.tau2, p.gamma)
    v, c = variance(*chosen), (power * chosen[1] / N).to_numpy()
    for_weights = variance(p.sigma2.mean(), p.tau2.mean(), p.gamma.mean()) if method == "unipas" else v
    omega = np.geomspace(1e-7, 1e5, 60_000)[:, None]
    w = omega / (omega + for_weights)
    if method == "shrink_average":
        target = source.mean()
        risk = ((1 - w) * (source - target).to_numpy()) ** 2 + (1 - w) * (omega + (2 / len(p) - 1) * v)
    else:
        risk = (2 * w - 1) * v + 2 * (1 - w) * c + ((1 - w) * (source - target).to_numpy()) ** 2
    best = w[risk.mean(axis=1).argmin()]
    return best * source + (1 - best) * target
