import pandas as pd
import pytest

from dsstools.errors import InputError
from dsstools.io import Layout, capacity, human_size, require_memory, require_space


def square(order):
    return {"dvm_dp": Layout(pd.RangeIndex(order), pd.RangeIndex(order))}


def test_a_result_too_large_for_the_disk_names_the_options(tmp_path):
    require_space(tmp_path / "new" / "out", "csv", square(100))
    with pytest.raises(InputError, match=r"(?s)2,300 TB of disk.*--inject.*--observe.*--format"):
        require_space(tmp_path / "new" / "out", "csv", square(10**7))
    assert not list(tmp_path.iterdir())


def test_a_result_too_large_for_memory_names_the_options():
    require_memory(20 * 2**20)
    with pytest.raises(InputError, match=r"(?s)800 TB of memory.*--inject.*--observe.*--format"):
        require_memory(8 * 10**14)


def test_only_the_gathered_formats_need_memory_for_everything(tmp_path, monkeypatch):
    monkeypatch.setattr(capacity, "available_memory", lambda: 300 * 10**6)
    require_space(tmp_path, "csv", square(5000))
    with pytest.raises(InputError, match="of memory"):
        require_space(tmp_path, "npz", square(5000))


def test_what_a_format_cannot_hold_is_refused(tmp_path):
    with pytest.raises(InputError, match="at most 2 GiB"):
        require_space(tmp_path, "mat", square(16384))
    with pytest.raises(InputError, match="repeats a"):
        require_space(tmp_path, "parquet", {"m": Layout(pd.Index(["r"]), pd.Index(["a", "a"]))})
    with pytest.raises(InputError, match="csv, parquet, npz, mat"):
        require_space(tmp_path, "xlsx", square(1))


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step\n",
            "sys/fs/cgroup/job/step/memory.max": "max\n",
            "sys/fs/cgroup/job/step/memory.current": "5\n",
            "sys/fs/cgroup/job/step/memory.stat": "",
            "sys/fs/cgroup/job/memory.max": "1000\n",
            "sys/fs/cgroup/job/memory.current": "900\n",
            "sys/fs/cgroup/job/memory.stat": "anon 600\ninactive_file 300\n",
        },
        {
            "proc/self/cgroup": "4:cpu:/docker/1\n3:memory:/docker/1\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000\n",
            "sys/fs/cgroup/memory/memory.usage_in_bytes": "900\n",
            "sys/fs/cgroup/memory/memory.stat": "total_inactive_file 300\n",
        },
    ],
)
def test_a_containers_limit_is_found_and_its_cache_counts_as_free(tmp_path, files):
    assert list(capacity.cgroup_headroom(tmp_path)) == []
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
    assert list(capacity.cgroup_headroom(tmp_path)) == [400]


def test_sizes_have_three_digits():
    sizes = [0, 999, 999_600, 2_329_000_000]
    assert list(map(human_size, sizes)) == ["0 bytes", "999 bytes", "1 MB", "2.33 GB"]
