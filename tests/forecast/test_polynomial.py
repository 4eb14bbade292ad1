"""The polynomial and the search for a peak, against functions whose answers are known."""

import numpy as np
import pytest

from cobaya_delens.forecast.fisher import ParameterSpace
from cobaya_delens.forecast.peak import errors_of, find_peak, first_errors
from cobaya_delens.forecast.polynomial import Polynomial, most_informative

#: Parameters as unlike in size as As and H0, and as correlated as a chain's.
SCALES = np.array([1e-11, 1, 1e-4])
CENTRE = np.array([2e-9, 67, 0.022])
ROOT = SCALES[:, None] * np.array([[1, 0, 0], [0.99, 0.14, 0], [0.3, -0.5, 0.8]])


def draws(count, seed=0):
    return CENTRE + np.random.default_rng(seed).normal(size=(count, 3)) @ ROOT.T


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("degree", "count"), [(2, 10), (3, 40)])
def test_a_polynomial_and_its_exponential_are_recovered(degree, count):
    def outputs(points):
        x, y, z = ((points - CENTRE) / SCALES).T
        value = 0.1 * (x - x * y + z**degree)
        return np.stack([value, np.exp(value), 0.1 + 0 * x], axis=-1)

    fitted = Polynomial.fitted(
        draws(count), outputs(draws(count)), degree, np.array([0, 1, 0], bool)
    )
    for point in draws(5, seed=1):
        assert fitted(point) == pytest.approx(outputs(point), abs=1e-3)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_bend_in_one_parameter_needs_few_more_runs(degree):
    def outputs(points):
        x, y, z = ((points - CENTRE) / SCALES).T
        return np.stack([x * y + z**3 - 0.3 * z**4, z + x**4, x * z], axis=-1)

    fitted = Polynomial.fitted(draws(16), outputs(draws(16)), degree, np.zeros(3, bool))
    assert list(fitted.bent_by[:2]) == [2, 0]
    for point in draws(5, seed=1):
        assert fitted(point) == pytest.approx(outputs(point), abs=1e-4)


def test_noise_is_seldom_taken_for_a_bend():
    noise = np.random.default_rng(2).normal(size=(30, 500))
    fitted = Polynomial.fitted(draws(30), noise, 2, np.zeros(500, bool))
    assert np.mean(fitted.bends[0] != 0) < 0.05


def test_chosen_points_fit_noisy_runs_better_than_random_ones():
    candidates, errors = draws(200), []
    for chosen in (most_informative(candidates, candidates[:1], 2, 12), np.arange(12)):
        noise = np.random.default_rng(2).normal(size=(12, 100))
        fitted = Polynomial.fitted(candidates[chosen], noise, 2, np.zeros(100, bool))
        errors.append(np.std([fitted(point) for point in draws(50, seed=3)]))
    assert errors[0] < 0.5 * errors[1]


def gaussian(point):
    return np.sum(np.linalg.solve(ROOT, point - CENTRE) ** 2) / 2


def peak_within(bounds, cost=gaussian):
    space = ParameterSpace(list("xyz"), bounds, np.ptp(bounds, axis=1) ** 2 / 12)
    start = CENTRE + 8 * SCALES
    errors = first_errors(cost, space, start, 20 * SCALES)
    return space, find_peak(cost, space, start, np.diag(errors**2))


WIDE = CENTRE[:, None] + 100 * SCALES[:, None] * np.array([-1, 1])


@pytest.mark.parametrize(("step", "allowed"), [(1e-9, 1e-3), (0.02, 0.08)])
def test_the_peak_of_a_gaussian_even_if_that_is_a_table_of_steps(step, allowed):
    space, peak = peak_within(WIDE, lambda point: step * np.round(gaussian(point) / step))
    assert peak.distance(CENTRE) < allowed
    assert peak.errors == pytest.approx(np.linalg.norm(ROOT, axis=1), rel=allowed)
    of_sum = errors_of(lambda point: np.array([np.sum(point / SCALES)]), space, peak)
    assert of_sum == pytest.approx(np.linalg.norm((1 / SCALES) @ ROOT), rel=allowed)


def test_a_peak_at_the_end_of_a_prior():
    bounds = WIDE.copy()
    bounds[0, 0] = CENTRE[0] + SCALES[0]
    _, peak = peak_within(bounds)
    assert peak.distance(CENTRE + ROOT[:, 0]) < 1e-3
