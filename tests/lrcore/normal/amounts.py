"""Tables with nothing wrong in them, of the kinds that a Gaussian model misjudges."""

import numpy as np


def factors(random, shape):
    return random.normal(size=(shape[0], 2)) @ random.normal(0, 0.7, (2, shape[1]))


def sensors(random, shape):
    return 20 + 2 * factors(random, shape) + random.normal(0, 0.1, shape)


def mixtures(random, shape):
    sources = random.lognormal(0, 0.8, (shape[0], 3)) @ random.dirichlet([0.7] * 3, shape[1]).T
    return sources * random.lognormal(0, random.uniform(0.1, 0.4), shape)


def unrelated(random, shape):
    return random.lognormal(random.uniform(-3, 5, shape[1]), random.uniform(0.5, 1.2), shape)


def exponentials(random, shape):
    return np.exp(0.8 * factors(random, shape) + random.normal(0, 0.3, shape))


def undetected(random, shape):
    table = mixtures(random, shape)
    floors = np.quantile(table, random.uniform(0.6, 0.9), axis=0) * (np.arange(shape[1]) % 3 == 0)
    return np.where(table < floors, random.choice([0, 0.01]), table)


def rain(random, shape):
    return random.gamma(0.8, 5, shape) * (
        random.random(shape) < random.uniform(0.05, 0.4, shape[1])
    )


def counts(random, shape):
    rates = np.exp(0.5 * factors(random, shape) + random.uniform(-2, 3, shape[1]))
    return random.poisson(rates * random.gamma(3, 1 / 3, shape)).astype(float)


def growth(random, shape):
    trends = np.exp(np.outer(np.linspace(0, 1, shape[0]), random.uniform(0, 4, shape[1])))
    return trends * np.exp(random.normal(0, 0.01, shape).cumsum(axis=0))


def shifted(random, shape):
    """One sensor is off for a while, and another for good."""
    table = sensors(random, shape)
    table[30:45, 1] += 4
    table[-shape[0] // 5 :, 2] -= 15
    return table


def mixed(random, shape):
    table, rows = sensors(random, shape), shape[0]
    table[:, 0], table[:, 1] = random.random(rows) < 0.03, random.poisson(2, rows).cumsum()
    table[:, 2], table[:, 3] = rain(random, shape)[:, 0], random.lognormal(8, 1, rows)
    return table


KINDS = mixtures, unrelated, exponentials, undetected, rain, counts, growth, shifted, mixed
