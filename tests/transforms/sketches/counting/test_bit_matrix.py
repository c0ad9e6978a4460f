import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from beam_moments.transforms.sketches.counting import bit_matrix_format
from beam_moments.transforms.sketches.counting.bit_matrix import COLUMNS, likeliest_keys
from beam_moments.transforms.sketches.serde.stored import Reader, Writer

SHARES = 0.5 ** np.arange(1, COLUMNS + 1)


def drawn(rows, load):
    """Independent bits, as a Poisson number of keys would leave them."""
    return np.random.default_rng(rows).random((rows, COLUMNS)) < -np.expm1(-load * SHARES)


def words(bits):
    return (bits << np.arange(COLUMNS)).sum(axis=1).astype(np.uint64)


def stored(rows):
    body = Writer()
    bit_matrix_format.write_matrix(body, rows)
    data = b"".join(body.parts)
    assert bit_matrix_format.read_matrix(Reader(memoryview(data)), len(rows)).tolist() == list(rows)
    return data


@pytest.mark.parametrize("load", [0.01, 1, 30, 1e4, 1e9])
def test_a_matrix_is_stored_in_a_few_bytes_more_than_its_information(load):
    bits = drawn(3500, load)
    nats = np.where(bits, -np.log(-np.expm1(-load * SHARES)), load * SHARES).sum()
    size = len(stored(words(bits)))
    assert size <= nats / math.log(2) / 8 + 10
    assert size <= bit_matrix_format.matrix_bytes(3500)


def test_the_unlikeliest_matrices_are_read_back_too():
    random, full = np.random.default_rng(0), 2**COLUMNS - 1
    for rows in ([0] * 16, [full] * 16, [0, full] * 50, [2 ** (COLUMNS - 1)] * 300):
        stored(np.array(rows, np.uint64))
    for _ in range(100):
        stored(words(random.random((200, COLUMNS)) < random.random()))


def test_a_full_matrix_gives_a_finite_estimate():
    answer = likeliest_keys(np.full(16, 2**COLUMNS - 1, np.uint64), 1, 0.95)
    assert 2**COLUMNS < answer.lower <= answer.value <= answer.upper < math.inf


@pytest.mark.parametrize("load", [0.1, 3, 1e6])
def test_the_estimate_maximises_the_likelihood(load):
    bits = drawn(2000, load)

    def unlikelihood(log_load):
        z = math.exp(log_load) * SHARES
        return np.where(bits, -np.log(-np.expm1(-z)), z).sum()

    best = minimize_scalar(unlikelihood, bounds=(math.log(load / 2), math.log(load * 2))).x
    value = likeliest_keys(words(bits), 1, 0.95).value
    assert value == pytest.approx(2000 * math.exp(best), rel=3e-4)
