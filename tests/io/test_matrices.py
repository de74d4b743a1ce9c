import csv

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.io import loadmat

from dsstools.errors import InputError
from dsstools.io import (
    FORMATS,
    Layout,
    estimated_size,
    read_matrices,
    result_folder,
    rows_per_block,
)

AWKWARD = ["671.10", "007.1", "nan", "1e3", "é.1", "a,b", 'q"', "node", "=1+1", "'=x", "'", ""]
AWKWARD += [" x ", "-1.1", "@a", "*", "^a.*$", "l\nb", "#1", "<place>", "母线.2"]
every_format = pytest.mark.parametrize("format", FORMATS)


def frame(values, rows, columns):
    index, header = pd.Index(rows, dtype=str, name="node"), pd.Index(columns, dtype=str, name="at")
    return pd.DataFrame(values, index=index, columns=header, dtype=float)


def random_frame(height, width):
    values = np.random.default_rng(0).normal(size=(height, width)) * 1e-5
    return frame(values, [f"r{k}.1" for k in range(height)], [f"c{k}.1" for k in range(width)])


def layouts_of(frames):
    return {name: Layout(matrix.index, matrix.columns) for name, matrix in frames.items()}


def save(path, format, frames, step=8, progress=None):
    blocks = (
        {name: matrix.to_numpy()[first : first + step] for name, matrix in frames.items()}
        for first in range(0, max(map(len, frames.values())), step)
    )
    with result_folder(path, {}) as folder:
        folder.matrices(format, layouts_of(frames), blocks, progress)


def assert_reads_as(path, frames):
    read = read_matrices(path)
    assert list(read) == list(frames)
    for name, matrix in frames.items():
        pd.testing.assert_frame_equal(read[name], matrix, check_exact=True)


@every_format
@pytest.mark.parametrize("step", [1, 8, 99])
def test_awkward_labels_and_empty_matrices_read_back_equal(tmp_path, format, step):
    frames = {
        "full": frame(random_frame(len(AWKWARD), len(AWKWARD)).to_numpy(), AWKWARD, AWKWARD),
        "wide": random_frame(3, 70),
        "no_columns": frame(None, AWKWARD, []),
        "no_rows": frame(None, [], AWKWARD),
        "nothing": frame(None, [], []),
    }
    save(tmp_path / "a [1] é", format, frames, step)
    assert_reads_as(tmp_path / "a [1] é", frames)


@every_format
@given(
    values=arrays(float, (3, 3)),
    labels=st.lists(
        st.text(st.characters(codec="utf-8", min_codepoint=1)), min_size=3, max_size=3, unique=True
    ),
)
def test_any_number_and_any_label_reads_back_exactly(tmp_path, format, values, labels):
    frames = {"m": frame(values, labels, labels)}
    save(tmp_path, format, frames, step=2)
    assert_reads_as(tmp_path, frames)


def test_no_csv_label_starts_a_formula(tmp_path):
    labels = ["=1+1", "+a", "-a", "@a", "\t=a", " =a"]
    save(tmp_path, "csv", {"m": frame(-1, labels, labels)})
    with (tmp_path / "m.csv").open(encoding="utf-8", newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header[1:] == [row[0] for row in rows] == [f"'{label}" for label in labels]
    assert rows[0][1] == "-1.0"


def test_each_format_opens_without_dsstools(tmp_path):
    matrix = random_frame(20, 3)
    for format in FORMATS:
        save(tmp_path / format, format, {"m": matrix})
    text = pd.read_csv(tmp_path / "csv/m.csv", index_col="node")
    table = pl.read_parquet(tmp_path / "parquet/m.parquet")
    mat = loadmat(tmp_path / "mat/matrices.mat", simplify_cells=True)
    with np.load(tmp_path / "npz/matrices.npz") as npz:
        for values, rows in [
            (text, text.index),
            (table.drop("node").to_numpy(), table["node"]),
            (npz["m"], npz["m_rows"]),
            (mat["m"], mat["m_rows"]),
        ]:
            np.testing.assert_allclose(values, matrix, rtol=1e-10)  # Older pandas rounds.
            assert list(rows) == list(matrix.index)


@every_format
def test_a_file_cut_short_or_missing_is_an_error_that_names_it(tmp_path, format):
    save(tmp_path, format, {"m": random_frame(9, 4)})
    [file] = tmp_path.glob(f"*.{format}")
    whole = file.read_bytes()
    last_line = whole.rfind(b"\n", 0, -1) + 1 if format == "csv" else 200
    for length in 0, 10, len(whole) // 2, last_line, len(whole) - 5:
        file.write_bytes(whole[:length])
        with pytest.raises(InputError, match=f"{file.name} is damaged or cut short"):
            read_matrices(tmp_path)
    file.unlink()
    with pytest.raises(InputError, match=f"{file.name} is missing"):
        read_matrices(tmp_path)


@pytest.mark.parametrize("row", [b"r0.1,1", b"r0.1,1,2,3", b"r0.1,1,", b"r0.1,1,x", b"r0,1,2"])
def test_a_csv_row_with_the_wrong_cells_is_an_error(tmp_path, row):
    save(tmp_path, "csv", {"m": random_frame(2, 2)})
    header, _, last = (tmp_path / "m.csv").read_bytes().splitlines()
    (tmp_path / "m.csv").write_bytes(b"\n".join([header, row, last, b""]))
    with pytest.raises(InputError, match="damaged"):
        read_matrices(tmp_path)


def test_a_csv_file_saved_again_on_windows_still_reads(tmp_path):
    frames = {"m": random_frame(3, 2)}
    save(tmp_path, "csv", frames)
    file = tmp_path / "m.csv"
    file.write_bytes(b"\xef\xbb\xbf" + file.read_bytes().replace(b"\n", b"\r\n") + b"\r\n")
    assert_reads_as(tmp_path, frames)


@pytest.mark.parametrize("shapes", [[(2, 3)], [(1, 2)], [(2, 2), (1, 2)], [(2,)]])
def test_blocks_that_do_not_fill_the_layout_save_nothing(tmp_path, shapes):
    blocks = [{"m": np.zeros(shape)} for shape in shapes]
    with pytest.raises(ValueError, match=r"^m "), result_folder(tmp_path, {}) as folder:
        folder.matrices("csv", layouts_of({"m": random_frame(2, 2)}), blocks)
    assert not list(tmp_path.iterdir())


@every_format
def test_progress_and_the_estimated_size_match_what_is_written(tmp_path, format):
    frames, calls = {"m": random_frame(200, 150)}, []
    save(tmp_path, format, frames, 120, lambda *call: calls.append(call))
    assert calls == [(18000, 30000), (30000, 30000)]
    [file] = tmp_path.glob(f"*.{format}")
    assert estimated_size(format, layouts_of(frames)) == pytest.approx(file.stat().st_size, rel=0.1)


def test_streamed_formats_ask_for_blocks_of_bounded_size():
    layouts = {"m": Layout(pd.RangeIndex(10**5), pd.RangeIndex(10**5))}
    assert 1 < rows_per_block("csv", layouts) < rows_per_block("parquet", layouts) < 400
    assert rows_per_block("npz", layouts) == 10**5
    assert rows_per_block("csv", {}) == 1


def test_a_second_reader_opens_our_parquet(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    values = np.random.default_rng(0).standard_normal((40, 20))
    values[3, 4] = np.nan
    rows, columns = [f"bús{k}.1" for k in range(40)], [f"c{k}" for k in range(20)]
    layouts = {"m": Layout(pd.Index(rows, name="node"), pd.Index(columns))}
    with result_folder(tmp_path, {}) as folder:
        folder.matrices("parquet", layouts, [{"m": values[:25]}, {"m": values[25:]}])
    table = parquet.read_table(tmp_path / "m.parquet")
    assert table.column_names == ["node", *columns]
    assert table["node"].to_pylist() == rows
    np.testing.assert_array_equal(np.column_stack([table[name] for name in columns]), values)
