"""The generator, and how kernels are compiled."""

import os
import pkgutil
from importlib import import_module

import numpy as np
import pytest

import fastpop
from fastpop.kernels.core import random
from fastpop.kernels.core.counting import count_rows
from fastpop.project.registry import METHODS
from tests.helpers import assert_drawn_from


@pytest.fixture
def rng():
    """Helpers run as plain Python when no kernel calls them."""
    with np.errstate(over="ignore"):
        yield np.array([1234567], np.uint64)


def test_the_generator_is_splitmix64(rng):
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [random.uniform(rng) for _ in published] == [(bits >> 11) / 2**53 for bits in published]


@pytest.mark.uncompiled
def test_samplers_follow_their_weights(rng):
    weights = np.arange(70) % 4
    assert_drawn_from(
        np.bincount([random.pick(rng, weights, weights.sum()) for _ in range(3000)], minlength=70), weights
    )
    assert_drawn_from(np.bincount([random.pick_count(rng, weights) for _ in range(3000)], minlength=70), weights)
    assert random.pick_count(rng, 0 * weights) == -1


def test_every_order_is_as_likely(rng):
    orders = np.tile(np.arange(3), (3000, 1))
    for order in orders:
        random.shuffle(rng, order)
    assert_drawn_from(np.unique(orders, axis=0, return_counts=True)[1], np.ones(6))


@pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="only in the bounds-checked run")
def test_bounds_are_checked():
    with pytest.raises(IndexError):
        count_rows(np.array([5], np.int32), np.zeros(2, np.int64))


def test_kernels_compile_once(example):
    for method in METHODS:
        fastpop.run(example(method))
    compiled = {}
    for module in pkgutil.walk_packages(fastpop.kernels.__path__, "fastpop.kernels."):
        found = vars(import_module(module.name))
        compiled |= {name: len(value.signatures) for name, value in found.items() if hasattr(value, "signatures")}
    assert compiled.pop("add_bands") <= 2  # whole numbers and floats
    assert {name: count for name, count in compiled.items() if count > 1} == {}
