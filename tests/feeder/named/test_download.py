import hashlib
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from types import SimpleNamespace

import pytest

from dsstools.feeder import download
from dsstools.feeder.catalog import bundled_folder, locate
from dsstools.feeder.download import Download, UnavailableError

FILES = {"a/b/Master.dss": b"Redirect Lines.dss\r\n", "a/b/Lines.dss": b"! lines", "c/x.dss": b"!"}


@pytest.fixture(autouse=True)
def direct(monkeypatch):
    monkeypatch.delenv("DSSTOOLS_FEEDERS", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def feeder(tmp_path):
    table = tmp_path / "checksums.txt"
    rows = (f"{path} {hashlib.sha256(content).hexdigest()}\n" for path, content in FILES.items())
    table.write_text("".join(rows), encoding="utf-8")
    return Download("a/b/Master.dss", table)


@pytest.fixture
def server(tmp_path, monkeypatch):
    folder, asked = tmp_path / "served", []
    for path, content in FILES.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(content)

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as http:
        monkeypatch.setattr(download, "ADDRESS", f"http://127.0.0.1:{http.server_port}/")
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield SimpleNamespace(folder=folder, asked=asked)
        http.shutdown()


@pytest.fixture
def port(monkeypatch):
    """A port of our own, which refuses connections until it is told to listen."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        monkeypatch.setattr(download, "ADDRESS", f"http://127.0.0.1:{held.getsockname()[1]}/")
        yield held


def test_a_feeder_is_downloaded_once(feeder, server):
    assert not feeder.is_here()
    master = feeder.get()
    assert master.read_bytes() == FILES["a/b/Master.dss"]
    assert feeder.is_here()
    assert feeder.get() == master
    assert server.asked == ["/a/b/Master.dss", "/a/b/Lines.dss"]


def test_a_damaged_copy_is_downloaded_again(feeder, server):
    lines = feeder.get().with_name("Lines.dss")
    lines.write_bytes(b"damaged")
    feeder.get()
    assert lines.read_bytes() == FILES["a/b/Lines.dss"]


def test_a_download_with_the_wrong_checksum_is_not_kept(feeder, server):
    (server.folder / "a/b/Lines.dss").write_bytes(b"something else")
    with pytest.raises(UnavailableError, match=r"Lines\.dss has the wrong checksum"):
        feeder.get()
    assert [path.name for path in (download.cache_folder() / "a/b").iterdir()] == ["Master.dss"]


def test_a_file_that_the_server_lacks_is_named(feeder, server):
    (server.folder / "a/b/Lines.dss").unlink()
    with pytest.raises(UnavailableError, match=r"404.*Lines\.dss"):
        feeder.get()


def test_a_cache_that_cannot_be_written_is_named(feeder, server):
    download.cache_folder().write_bytes(b"")
    with pytest.raises(UnavailableError, match="cache cannot be written"):
        feeder.get()


@pytest.mark.parametrize("name", ["ckt5", "ckt5-b", "ieee8500"])
def test_offline_one_message_says_how_to_get_the_feeder(port, name):
    with pytest.raises(UnavailableError, match=r"not be reached.\n.*set DSSTOOLS_FEEDERS to"):
        locate(name)


def test_a_silent_server_is_given_up_on(feeder, port, monkeypatch):
    monkeypatch.setattr(download, "TIMEOUT_S", 0.05)
    port.listen()
    with pytest.raises(UnavailableError, match="not be reached"):
        feeder.get()


def test_a_named_folder_replaces_the_download(feeder, server, monkeypatch):
    monkeypatch.setenv("DSSTOOLS_FEEDERS", str(server.folder))
    assert feeder.get() == server.folder / "a/b/Master.dss"
    (server.folder / "a/b/Lines.dss").unlink()
    with pytest.raises(UnavailableError, match=r"lacks a/b/Lines\.dss"):
        feeder.get()
    assert server.asked == []


@pytest.mark.published
def test_the_files_with_checksums_are_right_and_enough_to_solve(run, published):
    for row in (bundled_folder() / "checksums.txt").read_text(encoding="utf-8").splitlines():
        copy = download.cache_folder() / row.split()[0]
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes((published / row.split()[0]).read_bytes())
    for name in ("ckt5", "ieee8500"):
        assert run(name).Solution.Converged()
