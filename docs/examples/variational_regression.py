"""Fit a logistic regression by variational Bayes, and correct the fit by importance sampling."""

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit

import mcframe as mc
from mcframe import variational

rng = np.random.default_rng(0)
predictors = np.column_stack([np.ones(200), rng.normal(0.3, 1, (200, 2))])
signs = np.where(rng.random(200) < expit(predictors @ [-0.5, 1.0, 0.5]), 1, -1)

posterior = mc.Posterior(
    stats.norm(np.zeros(3), 2.5),
    lambda beta: log_expit(signs * (beta @ predictors.T)).sum(axis=1),
    vectorized=True,
)

q = variational.fit(posterior, rng=1)
print("ELBO:", q.elbo, f"  Pareto k: {q.pareto_k:.2f}")
print("Means of the fit:", q.mean.round(3))

trace = mc.ImportanceSampler(posterior, q).run(4000, rng=2)
print("Corrected means:", mc.Mean().estimate(trace))
print("log Z:", mc.LogNormalizer().estimate(trace))
