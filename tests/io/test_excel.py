"""A CSV file that Excel would cut short brings a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest

from dsstools.io import Layout, read_manifest, result_folder


@pytest.mark.parametrize(
    ("format", "columns", "warned"), [("csv", 16_383, 0), ("csv", 16_384, 1), ("npz", 16_384, 0)]
)
def test_the_labels_count_as_a_column(format, columns, warned, tmp_path):
    layout = Layout(pd.Index(["a"], name="node"), pd.RangeIndex(columns).astype(str))
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        with result_folder(tmp_path, {"warnings": []}) as folder:
            folder.matrices(format, {"wide": layout}, [{"wide": np.zeros((1, columns))}])
    assert ["wide.csv (1 × 16,384): Excel" in str(w.message) for w in given] == [True] * warned
    assert len(read_manifest(tmp_path)["warnings"]) == warned
