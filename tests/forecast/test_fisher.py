"""Steps and errors, on functions whose derivatives are known."""

import numpy as np
import pytest

from cobaya_delens import InputError
from cobaya_delens.forecast.differences import STEP_TOLERANCE, FiniteDifferences
from cobaya_delens.forecast.fisher import ParameterSpace, fisher_matrix, marginal_errors

X = np.linspace(0, 1, 50)
SPACE = ParameterSpace(["a", "b"], np.array([[0.0, 100], [-50, 50]]), np.array([800.0, 800]))
POINT = np.array([0.0, 1])


def errors_and_doubts(function, steps):
    differences = FiniteDifferences(
        lambda point: {"case": function(*point)}, SPACE, POINT, np.array(steps)
    )
    differences.check(["case"], lambda point: 0.0)
    return marginal_errors(fisher_matrix(differences.slopes, "case")), differences.step_errors


@pytest.mark.parametrize("step", [1e-9, 1e-2, 10])
def test_steps_are_found_from_any_start_at_a_priors_edge_and_beside_rejected_points(step):
    def function(a, b):
        assert a >= 0
        if b > 4:
            raise InputError("rejected")
        return np.round(5 * np.sin(3 * a * X) + np.exp(b * X), 5)

    slopes = np.array([15 * X, X * np.exp(X)])
    errors, step_errors = errors_and_doubts(function, [step, step])
    assert errors == pytest.approx(np.sqrt(np.diag(np.linalg.inv(slopes @ slopes.T))), rel=0.02)
    assert step_errors.max() <= STEP_TOLERANCE


def test_a_function_without_a_derivative_is_doubted():
    _, step_errors = errors_and_doubts(lambda a, b: a + X * np.cbrt(b - 1), [0.1, 0.1])
    assert step_errors[0] < STEP_TOLERANCE < step_errors[1]


def test_only_the_parameters_of_an_unmeasured_combination_have_infinite_errors():
    slopes = np.array([X, 2 * X, X**0, 0 * X])
    errors = marginal_errors(slopes @ slopes.T)
    assert np.isinf(errors).tolist() == [True, True, False, True]
    assert errors[2] == pytest.approx(np.sqrt(np.linalg.inv(slopes[1:3] @ slopes[1:3].T)[1, 1]))


def test_the_lowest_point_slides_along_a_priors_edge():
    curvature = np.array([[2.0, 1], [1, 2]])

    def cost(point):
        return (point - [-3, 5]) @ curvature @ (point - [-3, 5]) / 2

    gradient, found = SPACE.expansion(cost, POINT, np.array([0.1, 0.2]))
    assert found == pytest.approx(curvature)
    assert SPACE.lowest_point(POINT, gradient, found) == pytest.approx([0, 3.5])


@pytest.mark.parametrize("value", [0.0, 50, 100])
def test_the_slope_of_a_parabola_is_exact_at_either_edge_of_the_prior(value):
    slope = SPACE.slope(lambda point: {"case": point[:1] ** 2}, np.array([value, 1]), 0, 2.0)
    assert slope["case"] == pytest.approx([2 * value])
