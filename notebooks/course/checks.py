"""The checks of the exercises. Each calls the answer on inputs of its own, and gives a hint if it is wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Exercise(NamedTuple):
    """What an answer is called with, what it should return, and what to think about if it does not."""

    arguments: tuple[Any, ...]
    expected: Any
    hint: str


_EVENTS = np.array([[0.0, 1.0], [2.0, -1.0], [1.5, 0.5], [-1.0, 0.0]])
_SHARES = np.array([[0.9, 0.1], [0.2, 0.8], [0.5, 0.5], [1.0, 0.0]])
_MOVES, _LIKELIHOOD = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([[0.5, 0.1], [0.2, 0.6], [0.1, 0.4]])
_DRAWS = np.array([[0.0, 1.0, 2.0, 1.0], [3.0, 2.0, 4.0, 5.0]])

EXERCISES = {
    "exact_posterior": Exercise(
        (np.array([3, 5, 4]), 0.5, 2.0, 0.25), (14.0, 1.75), "Collect the powers of λ, and the terms in its exponent."
    ),
    "chance_above": Exercise((_DRAWS, 2.5), 0.375, "A probability is the share of draws, from all chains together."),
    "fano_factor": Exercise((np.array([2, 4, 4, 10]),), 2.4, "Divide the variance, with ddof=1, by the mean."),
    "e_step": Exercise(
        (_EVENTS, np.array([0.75, 0.25]), np.array([[0.0, 0.0], [2.0, 0.0]])),
        [[0.95684, 0.04316], [0.28877, 0.71123], [0.52463, 0.47537], [0.99393, 0.00607]],
        "Weight each cluster's density by its proportion, and make each row sum to 1.",
    ),
    "m_step": Exercise(
        (_EVENTS, _SHARES),
        [[0.05769, 0.36538], [1.67857, -0.32143]],
        "Each center is a mean of all the events, weighted by one column of the probabilities.",
    ),
    "expected_errors": Exercise((_SHARES,), 0.8, "An event's label is wrong with 1 minus its largest probability."),
    "critical_beta": Exercise((_EVENTS,), 0.63658, "Use the largest eigenvalue of the covariance, with ddof=0."),
    "starts_needed": Exercise((0.1, 0.99), 44, "All of n starts fail with probability (1 − chance)ⁿ. Round up."),
    "r_hat": Exercise((_DRAWS,), 1.85164, "Both variances have ddof=1, and n is the length of one chain."),
    "swap_chance": Exercise(
        (np.array([1.0, 0.5]), np.array([0.5, 0.2]), np.array([-10.0, -20.0]), np.array([-12.0, -15.0])),
        [0.36788, 1.0],
        "The priors cancel. A swap that brings the likelier state to the colder rung is always taken.",
    ),
    "backward": Exercise(
        (_MOVES, _LIKELIHOOD),
        [[0.042, 0.138], [0.13, 0.31], [1.0, 1.0]],
        "The last row is 1. Each earlier one is moves @ (the next likelihood × the next row).",
    ),
    "neighbour_correlation": Exercise((6, 1.0, 3.0), 0.6, "E[next state | state] is linear in the state. Its slope?"),
    "triggered_average": Exercise(
        (_EVENTS, np.array([1, 0, 2, 1])), [0.5, 0.5], "Weight each row by its count, and divide by all the spikes."
    ),
    "bits_gained": Exercise(
        (np.array([0, 2, 1, 0]), np.array([0.2, 1.5, 0.8, 0.1])),
        0.89006,
        "Subtract the log likelihood of a constant mean, then divide by the spikes and by log 2.",
    ),
    "inclusion_probability": Exercise(
        (np.array([0.0, 3.0]), 1.0, 0.1, 2.0),
        [0.04734, 0.64521],
        "If the weight is included, the reading is normal with variance noise² + scale².",
    ),
    "synapses_within": Exercise(
        (np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]]), [0, 1]),
        0.75,
        "Ask of each draw whether it has any. The sum of the single probabilities counts some draws twice.",
    ),
    "mean_orientation": Exercise(
        (np.array([0.1, 3.0, 2.9]),),
        3.04649,
        "Double the angles, average them as unit vectors, halve the result, and bring it into [0, π).",
    ),
    "orientation_error": Exercise(
        (np.array([0.1, 1.0, 3.0]), np.array([3.1, 0.5, 1.0])),
        [0.14159, 0.5, 1.14159],
        "No two orientations are more than π/2 apart.",
    ),
    "difference_and_error": Exercise(
        (np.array([-1.0, -2.0, -0.5, -3.0]), np.array([-1.5, -2.1, -0.4, -4.0])),
        (1.5, 0.97125),
        "Take the differences point by point first. The error is √n times their sd, with ddof=1.",
    ),
    "log_bayes_factor": Exercise(
        (3.0, 1.0, np.array([1.0, 1000.0])),
        [1.90343, -2.40776],
        "Each evidence is a normal density at the estimate. The weight's prior adds its variance to the error's.",
    ),
    "onset_probabilities": Exercise(
        (np.array([0, 1, 3]), np.array([0.5, 2.0]), 0.5),
        [0.18664, 0.39512, 0.41824],
        "Sum the log likelihood over bins for each onset, multiply by β, and normalise.",
    ),
    "stationary_shares": Exercise((_MOVES,), [0.75, 0.25], "The shares s satisfy s @ transition = s, and sum to 1."),
    "mean_stays": Exercise(
        (_MOVES,), [10.0, 3.33333], "A stay ends with the same chance at each step, so it is geometric."
    ),
    "window_posterior": Exercise(
        (np.array([2, 1]), np.array([[10.0, 2.0, 1.0], [1.0, 4.0, 8.0]]), 0.2, np.array([0.2, 0.3, 0.5])),
        [0.51262, 0.33443, 0.15295],
        "Add the log prior to the Poisson log likelihood. Keep the term for the spikes that were expected.",
    ),
    "tempered": Exercise(
        (_SHARES, 0.5),
        [[0.75, 0.25], [0.33333, 0.66667], [0.5, 0.5], [1.0, 0.0]],
        "Raise each probability to the power, and make each row sum to 1.",
    ),
}


def check(answer: Callable[..., Any], *data: Any) -> None:
    """Say that an exercise is right or not yet answered, or raise an `AssertionError` with a hint.

    The function's name says which exercise it answers. It is unanswered while it returns None.
    """
    name = answer.__name__
    if name not in EXERCISES and name not in _TRIALS:
        raise ValueError(f"There is no exercise called {name}. Keep the name that the lesson gave the function.")
    found = answer(*(EXERCISES[name].arguments if name in EXERCISES else data))
    if found is None:
        print(f"{name} is not answered yet.")
        return
    if name in _TRIALS:
        _TRIALS[name](found, *data)
    elif np.shape(found) != np.shape(expected := EXERCISES[name].expected):
        raise AssertionError(f"{name} should return the shape {np.shape(expected)}, but returned {np.shape(found)}.")
    elif not np.allclose(np.asarray(found, float), expected, rtol=1e-3, atol=1e-4):
        raise AssertionError(f"{name} is not right yet. {EXERCISES[name].hint}")
    print(f"{name} is right.")


def _steady_rate(model: Any, data: dict[str, Any]) -> None:
    from neuropyro import contract

    if contract.check_blocks(model, data).startswith("Nothing"):
        raise AssertionError("The model offers no block. Give its rate a Gamma prior, and return one from blocks.")


_TRIALS = {"steady_model": _steady_rate}
