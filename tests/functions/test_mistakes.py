"""Mistakes are named before anything compiles, and ordinary input is taken as it comes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import bleaq_jax as bq
from bleaq_jax.functions.black_boxes import original_exceptions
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


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "bounds",
    [
        ([0, 0], [1, 1]),
        ((0, 0), (1, 1)),
        (0, np.ones(2)),
        {"low": 0, "high": [1, 1]},
        Bounds([0, 0], 1),
    ],
)
def test_every_way_to_write_bounds_gives_float_arrays(bounds):
    low, high = with_level("lower", bounds=bounds).lower.bounds
    assert (low.tolist(), high.tolist(), low.dtype) == ([0, 0], [1, 1], float)


def test_none_is_a_missing_bound():
    low, high = with_level("lower", bounds=([0, None], None)).lower.bounds
    assert (low.tolist(), high.tolist()) == ([0, -np.inf], [np.inf] * 2)


@pytest.mark.parametrize(
    "bounds",
    [[(0, 10), (5, 20)], [[0, 10], [5, 20]], np.array([[0, 10], [5, 20]]), ((0, 10), (0, 10))],
)
def test_scipys_way_to_write_two_ranges_gets_a_warning_and_keeps_its_reading(bounds):
    with pytest.warns(
        UserWarning, match=r"upper level: bounds are read as low = . ?0,? 10"
    ) as seen:
        assert with_level("upper", bounds=bounds).upper.bounds[0].tolist() == [0, 10]
    assert seen[0].filename == __file__


@pytest.mark.parametrize(
    ("ineq", "message"),
    [
        (lambda xu, xl: xu[2], "ineq takes index 2 of an axis of length 2"),
        (lambda xu, xl: xl[-3], "ineq takes index -3"),
        (lambda xu, xl: xl[np.array([0, 5])], "ineq takes index 5"),
        (lambda xu, xl: xl[jnp.arange(3)], "ineq takes index 2"),
        (lambda xu, xl: xl + np.random.default_rng().normal(), "ineq computes with other numbers"),
    ],
)
def test_what_jax_would_let_pass_is_refused(ineq, message):
    read(with_level("lower", ineq=lambda xu, xl: xl + 0.5))  # the same tape as the last, but sound
    with pytest.raises((IndexError, ValueError), match=f"lower level: {message}"):
        bq.solve(with_level("lower", ineq=ineq))


@pytest.mark.parametrize(
    ("box", "message"),
    [
        (
            bq.black_box(lambda xu, xl: (xl - 1).T, 2, batched=True),
            r"returned shape \(2, 5\), not \(5, 2\)",
        ),
        (bq.black_box(lambda xu, xl: [xl[0] < 1, xl[1] - 1], 2), "must .* not booleans"),
        (bq.black_box(lambda xu, xl: np.emath.sqrt(xl[0] - 1)), "must .* not 1j; return NaN"),
        (
            bq.black_box(lambda xu, xl: np.random.default_rng().normal()),
            "returned .* at the same point",
        ),
    ],
)
def test_a_black_boxs_slip_is_named(box, message):
    model, points = read(with_level("lower", ineq=box)), np.zeros((5, 2))
    with (
        pytest.raises(
            (TypeError, ValueError), match=f"lower level: ineq: black box <lambda> {message}"
        ),
        original_exceptions(),
    ):
        jax.vmap(lambda *point: model.outputs(1, *point))(points, points).block_until_ready()


def test_an_objective_of_shape_one_and_a_list_of_constraints():
    level = {"objective": lambda xu, xl: xu[:1], "ineq": lambda xu, xl: [xl[0], xl - 1]}
    model = read(with_level("upper", **level, maximize=True))
    assert model.outputs(0, jnp.array([2.0, 0]), jnp.array([3.0, 4])).tolist() == [-2, 3, 2, 3]


def test_an_error_in_a_function_says_what_it_was_given():
    level = bq.Level(lambda xu, xl: np.ones(6) @ xl, (0, 20))
    with pytest.raises(TypeError, match=r"bounds give xu the shape \(1,\), and xl \(1,\)"):
        bq.solve(bq.Problem(level, level))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda xu, xl: np.ma.sqrt(xl), [np.nan, 2]),
        (lambda xu, xl: [np.ma.sqrt(xl[0]), xl[1]], [np.nan, 4]),
        (lambda xu, xl: [np.ma.masked_less([1, 3], 2)], [np.nan, 3]),
        (lambda xu, xl: xl + 0j, [-1, 4]),
    ],
)
def test_what_a_black_box_masks_is_nan_and_a_real_complex_number_is_real(function, expected):
    model = read(with_level("lower", ineq=bq.black_box(function, 2)))
    np.testing.assert_array_equal(model.outputs(1, np.zeros(2), np.array([-1.0, 4]))[1:], expected)


def looking_up(function, table):
    levels = (bq.Level(f, (np.zeros(3), 1)) for f in (lambda xu, xl, _: xl[0], function))
    return bq.Problem(*levels, table)


@pytest.mark.parametrize(
    "function",
    [
        lambda xu, xl, table: xl[table].sum(),
        lambda xu, xl, table: xl[table[:, 1]].sum(),
        lambda xu, xl, table: xl[table[1, 1]],
        lambda xu, xl, table: xl[(1.0 * table).T.ravel().astype(int)].sum(),
        lambda xu, xl, table: jax.lax.fori_loop(0, 2, lambda _, v: v + xl[table].sum(), 0.0),
    ],
)
def test_an_index_out_of_range_in_params_is_refused_though_the_last_ones_were_sound(function):
    read(looking_up(function, np.array([[0, 1], [-3, 2]])))
    with pytest.raises(IndexError, match="lower level: objective takes index 3 of an axis"):
        read(looking_up(function, np.array([[0, 1], [-3, 3]])))


def test_an_index_that_cannot_be_checked_is_clamped_in_the_gradient_as_in_the_value():
    @jax.jit
    def value_and_slope(table):
        model = read(looking_up(lambda xu, xl, table: xl[table].sum(), table))
        return jax.value_and_grad(lambda xl: model.outputs(1, xl, xl)[0])(jnp.array([1.0, 2, 4]))

    value, slope = value_and_slope(np.array([0, 7]))
    assert (value, slope.tolist()) == (5, [1, 0, 1])
