"""The answers of expected.json, without bm-env: python recompute.py SCENARIO.toml"""

import csv
import sys
import tomllib
from pathlib import Path

import numpy as np
from scipy import integrate, stats


def severity(table, folder):
    """P(L > x), E[min(L, x)] and the density."""
    if "file" in table:
        with open(folder / table["file"]) as stream:
            amounts = np.array([float(row[table["column"]]) for row in csv.DictReader(stream)])
        return (
            lambda x: (amounts > x[..., None]).mean(axis=-1),
            lambda x: np.minimum(amounts, x[..., None]).mean(axis=-1),
            None,
        )
    if table["distribution"] == "lognormal":
        mu, sigma = table["mu"], table["sigma"]
        loss = stats.lognorm(sigma, scale=np.exp(mu))
        size_biased = stats.lognorm(sigma, scale=np.exp(mu + sigma**2))
    else:
        shape, scale = table.get("shape", 1), table.get("scale", table.get("mean"))
        loss, size_biased = stats.gamma(shape, scale=scale), stats.gamma(shape + 1, scale=scale)
    mean = loss.mean()
    return loss.sf, lambda x: mean * size_biased.cdf(x) + x * loss.sf(x), loss.pdf


class Problem:
    def __init__(self, path):
        file = tomllib.loads(path.read_text())
        scale, accidents, driver = file["scale"], file["accidents"], file["driver"]
        self.premium = np.array(scale["premiums"]) * scale.get("base_premium", 100) / 100
        size = len(self.premium)
        labels = [str(label) for label in scale.get("classes", range(1, size + 1))]
        self.moves = np.array([[labels.index(str(x)) for x in row] for row in scale["moves"]])
        self.deductible = np.broadcast_to(scale.get("deductibles", 0), size)[:, None]
        self.frequency = accidents.get("frequency") or -np.log1p(-accidents["probability"])
        self.periods = accidents.get("periods", 1)
        self.discount = driver.get("discount") or 1 / (1 + driver["interest"])
        self.aversion = driver.get("risk_aversion", 0)
        self.pays_at_end = driver.get("loss_timing", "end") == "end"
        self.survival, self.limited, self.density = severity(file["severity"], path.parent)

    def year(self, values, always=False):
        """The values and barriers at a year's start, and its transition matrix."""
        ahead, reached = values[self.moves], np.eye(len(values))[self.moves]
        if self.periods == "continuous":
            return self.in_continuous_time(ahead, reached, always)
        step = self.discount ** (1 / self.periods)
        weight, chance = step if self.pays_at_end else 1, -np.expm1(-self.frequency / self.periods)
        for _ in range(self.periods):
            gap = step * (one_more(ahead) - ahead)
            if self.aversion:
                barriers, cost = self.averse(gap, weight, chance)
            else:
                barriers = self.deductible + gap / weight
                cost = chance * weight * self.limited(barriers)
            report = chance * self.survival(self.deductible + 0 * gap if always else barriers)
            ahead = cost + step * ahead
            reached = reached + report[..., None] * (one_more(reached) - reached)
        return ahead[:, 0] + (0 if self.aversion else self.premium), barriers[:, 0], reached[:, 0]

    def averse(self, gap, weight, chance):
        rate, base = self.aversion * weight, np.exp(self.aversion * self.premium)[:, None]
        barriers = np.log(np.exp(rate * self.deductible) + np.maximum(gap, 0) / base) / rate

        def held(end):
            return integrate.quad(lambda x: np.exp(rate * x) * self.density(x), 0, end, epsabs=0)[0]

        accident = np.vectorize(held)(barriers) + np.exp(rate * barriers) * self.survival(barriers)
        return barriers, base * (1 - chance + chance * accident)

    def in_continuous_time(self, ahead, reached, always):
        def slope(_, flat):
            values, matrix = flat[: ahead.size].reshape(ahead.shape), flat[ahead.size :]
            matrix = matrix.reshape(reached.shape)
            barriers = self.deductible + np.maximum(one_more(values) - values, 0)
            report = self.frequency * self.survival(self.deductible if always else barriers)
            change = np.log(self.discount) * values + self.frequency * self.limited(barriers)
            return np.append(change, report[..., None] * (one_more(matrix) - matrix))

        start = np.append(ahead, reached)
        end = integrate.solve_ivp(slope, (0, 1), start, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        values, matrix = end[: ahead.size].reshape(ahead.shape), end[ahead.size :]
        barriers = self.deductible[:, 0] + values[:, 1] - values[:, 0]
        return self.premium + values[:, 0], barriers, matrix.reshape(reached.shape)[:, 0]


def one_more(by_claims):
    """The entries after one more claim. The last count stands for all higher ones."""
    return np.concatenate([by_claims[:, 1:], by_claims[:, -1:]], axis=1)


def answers(path):
    problem = Problem(path)
    values = problem.premium / (1 - problem.discount)
    for _ in range(1000):
        improved, barriers, matrix = problem.year(values)
        if np.allclose(improved, values, rtol=1e-12, atol=0):
            break
        values = values + np.linalg.solve(
            np.eye(len(values)) - problem.discount * matrix, improved - values
        )
    found = {"barriers": barriers, "values": values}
    for name in ("optimal", "always"):
        matrix = problem.year(values, always=name == "always")[2]
        shares = np.linalg.solve((np.eye(len(values)) - matrix + 1).T, np.ones(len(values)))
        found |= {f"stationary_{name}": shares, f"mean_premium_{name}": shares @ problem.premium}
    return found


if __name__ == "__main__":
    for key, figures in answers(Path(sys.argv[1])).items():
        print(key, np.asarray(figures).tolist())
