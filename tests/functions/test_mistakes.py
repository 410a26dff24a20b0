"""Mistakes are named before anything compiles, and ordinary input is taken as it comes."""

import jax.numpy as jnp
import numpy as np
import pytest

import bleaq_jax as bq
from bleaq_jax.functions.reading import read

GOOD = bq.Level(lambda xu, xl: jnp.sum((xu - xl) ** 2), ([0, 0], [1, 1]))


def with_level(name, **fields):
    return bq.Problem(**{"upper": GOOD, "lower": GOOD, name: bq.Level(**vars(GOOD) | fields)})


@pytest.mark.parametrize("level", ["upper", "lower"])
@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"bounds": ([0, 2], [1, 1])}, "bounds are reversed"),
        ({"bounds": ([0, np.nan], [1, 1])}, "bounds are NaN"),
        ({"bounds": ([], [])}, "bounds are empty"),
        ({"bounds": ([0, 0], [1, 1, 1])}, "bounds are of unequal length"),
        ({"bounds": ({"a": 0}, {"b": 1})}, "bounds differ in structure"),
        ({"bounds": [(0, 1)] * 3}, "bounds must be a pair"),
        ({"objective": lambda xu, xl: xu - xl}, "objective must return a scalar"),
        ({"objective": lambda xu: xu[0]}, r"objective must take the arguments \(xu, xl\)"),
        ({"objective": lambda xu, xl: np.sin(xu[0])}, "objective cannot be traced.*black_box"),
        ({"ineq": lambda xu, xl: 1 if xu[0] > 0 else 0}, "ineq cannot be traced.*jnp.where"),
        ({"ineq": lambda xu, xl: xu <= xl}, "ineq must return real numbers"),
        ({"eq": [GOOD.objective]}, "eq must be one function"),
        ({"maximize": "yes"}, "maximize must be True or False"),
    ],
)
def test_a_mistake_names_its_level_and_argument(level, fields, message):
    with pytest.raises((ValueError, TypeError), match=f"{level} level: {message}"):
        bq.solve(with_level(level, **fields))


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        (bq.BLEAQ, {"population": 2}),
        (bq.BLEAQ, {"model": "cubic"}),
        (bq.BLEAQ, {"derivatives": "no"}),
        (bq.Budget, {"generations": 0}),
        (bq.Budget, {"evaluations": 1.5}),
        (bq.Budget, {"seconds": -1}),
    ],
)
def test_a_setting_out_of_range_is_named(kind, setting):
    with pytest.raises((ValueError, TypeError), match=next(iter(setting))):
        kind(**setting)


def test_what_cannot_fit_is_refused_with_its_memory_and_the_setting():
    with pytest.raises(ValueError, match=r"[\d,]+ GB of memory.*model='auto'"):
        bq.solve(bq.suites.smd(1, 1000, 1000).problem, bq.BLEAQ(model="quadratic"))


@pytest.mark.parametrize(
    "bounds", [([0, 0], [1, 1]), ((0, 0), (1, 1)), (0, np.ones(2)), np.array([[0, 0], [1, 1]])]
)
def test_every_way_to_write_bounds_gives_float_arrays(bounds):
    low, high = with_level("lower", bounds=bounds).lower.bounds
    assert (low.tolist(), high.tolist(), low.dtype) == ([0, 0], [1, 1], float)


def test_scipys_way_to_write_two_ranges_gets_a_warning():
    with pytest.warns(
        UserWarning, match=r"upper level: bounds are read as low = \(0, 10\)"
    ) as seen:
        with_level("upper", bounds=[(0, 10), (5, 20)])
    assert seen[0].filename == __file__


def test_an_objective_of_shape_one_and_a_list_of_constraints():
    level = {"objective": lambda xu, xl: xu[:1], "ineq": lambda xu, xl: [xl[0], xl - 1]}
    model = read(with_level("upper", **level, maximize=True))
    assert model.outputs(0, jnp.array([2.0, 0]), jnp.array([3.0, 4])).tolist() == [-2, 3, 2, 3]
