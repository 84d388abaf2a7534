"""Unusual values under `[network]`."""

import numpy as np
import pytest

import qdpd

DISPATCH = {"cost": "dispatch", "data": "bundled:generators.csv", "demand": 283}


def test_a_topology_in_any_spelling_takes_its_size_from_the_table():
    plain, odd = (
        qdpd.run(network={"topology": name}, problem=DISPATCH, engine="memory")
        for name in ("small-world", "Small World")
    )
    assert odd.digest == plain.digest


@pytest.mark.parametrize(("weight", "method"), [(1e-300, "admm"), (1e-300, "qdpd"), (1e299, "alternating-admm")])
def test_a_weight_that_overflows_a_rule_is_refused(weight, method):
    with pytest.raises(qdpd.InputError, match=r"Rescale network\.weight"):
        qdpd.check("dispatch", network={"weight": weight}, algorithm={"name": method})


def test_a_key_that_is_not_text_is_refused():
    with pytest.raises(qdpd.InputError, match=r"Unknown key network\.1"):
        qdpd.plan("dispatch", network={1: 2})


def test_an_array_of_no_dimension_is_no_edge():
    with pytest.raises(qdpd.InputError, match=r"row 1: .* is not an edge"):
        qdpd.plan("dispatch", network={"topology": [np.array(1), np.array(2)]})
