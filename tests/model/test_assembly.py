"""The quick routes of a loop give the matrices that the plain sums and products do."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dsstools.model.algebra import with_entries
from dsstools.model.assembly import assembled
from dsstools.model.equations import Equations
from tests.circuits import feeder_of, line_with, random_circuit


@pytest.mark.parametrize("seed", range(6))
def test_a_kept_pattern_gives_the_jacobian_at_other_taps_and_with_another_y(seed):
    feeder = feeder_of(random_circuit(seed))
    network, rng = replace(feeder.network, responses=()), np.random.default_rng(seed)
    tapped = network.with_taps(network.taps.ratio * rng.uniform(0.95, 1.05, len(network.taps.step)))
    tie = sparse.csr_array(([3 - 4j], ([0], [network.size - 1])), network.elements.admittance.shape)
    tied = replace(network.elements, admittance=network.elements.admittance + tie)
    assert assembled(network, *Equations(network, feeder.point).flow.slopes()) is None
    for each in network, tapped, replace(network, elements=tied), network:
        plain = Equations(each, feeder.point)
        quick = assembled(each, *plain.flow.slopes())
        np.testing.assert_allclose(quick.toarray(), plain.by_voltage.toarray(), 1e-13, 1e-15)


def test_a_circuit_with_no_device_has_the_jacobian_y():
    feeder = feeder_of(line_with("Disable Load.mid\nDisable Load.end"))
    for _ in range(2):
        quick = Equations(feeder.network, feeder.point, in_loop=True).jacobian
    assert not (quick - feeder.network.elements.real_admittance).count_nonzero()


@given(seed=st.integers(0, 999), count=st.integers(0, 9), density=st.sampled_from([0, 0.6, 1]))
def test_entries_are_added_within_the_pattern_or_beyond_it(seed, count, density):
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(4, 5)) * (rng.random((4, 5)) < density)
    row, column, data = rng.integers(0, 4, count), rng.integers(0, 5, count), rng.normal(size=count)
    summed = with_entries(matrix := sparse.csr_array(dense), data, row, column)
    assert (matrix.toarray() == dense).all()
    np.add.at(dense, (row, column), data)
    np.testing.assert_allclose(summed.toarray(), dense, atol=1e-14)
