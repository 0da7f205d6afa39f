"""Bayesian model averaging over lines, curves, steps and their products.

The model (docs/methods.md, "Model averaging") gives each row some *responses*, such as a log
relative hazard on each arm:

    f(x) = intercept + sum over terms t of coef[t] * shape1[t](x) * shape2[t](x) * loadings[t]

A term is one shape of a covariate or the product of two, and its loadings say how it moves the
responses. The fit is the posterior mean of f, over the coefficients and over which terms are in.

``fits`` and ``hazards`` are the entry points, and ``posterior`` has the outline of the algorithm.
"""
