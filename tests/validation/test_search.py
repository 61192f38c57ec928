import math

import pytest

from xstpca.validation.search import Ladder, Patience, climb, descend


@pytest.mark.parametrize(
    ("patience", "n_tried", "best"),
    [
        (Patience(), 4, 2),
        (Patience(gain=0.01), 3, 1),
        (Patience(misses=2), 7, 4),
        (Patience(misses=math.inf, rise=0.1), 4, 2),
    ],
)
def test_a_climb_asks_for_no_more_losses_than_its_patience_allows(patience, n_tried, best):
    losses = iter([9.0, 5.0, 4.99, 6.0, 3.0, 4.0, 5.0, 1.0])
    result = climb(losses, patience)
    assert (len(result.losses), result.best) == (n_tried, best)
    assert len(list(losses)) == 8 - n_tried


def test_a_climb_that_beats_nothing_keeps_the_fallback():
    assert climb([3.0, 2.0], Patience(misses=2), to_beat=1.0).choice("ab", "z") == "z"


def test_descent_finds_the_minimum_and_tries_nothing_twice():
    tried = []

    def loss(settings):
        tried.append(tuple(settings.values()))
        return 1 + (settings["a"] - 4) ** 2 + (settings["b"] - settings["a"] / 4) ** 2

    ladders = {"b": Ladder(tuple(range(6))), "a": Ladder(tuple(range(6)))}
    assert descend(loss, {"a": 0, "b": 5}, ladders, 5, 1e-3) == {"a": 4, "b": 1}
    assert len(tried) == len(set(tried))


@pytest.mark.parametrize(("flat", "expected"), [(False, 0), (True, 3)])
def test_only_a_flat_ladder_is_followed_over_a_plateau(flat, expected):
    losses = [2.0, 2.0, 2.0, 1.0, 3.0]
    ladders = {"a": Ladder(tuple(range(5)), flat=flat)}
    assert descend(lambda s: losses[s["a"]], {"a": 0}, ladders, 1, 1e-3) == {"a": expected}
