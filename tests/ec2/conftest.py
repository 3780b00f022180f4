"""An AWS account in moto, on the loopback interface."""

import os
import urllib.request
from collections.abc import Iterator
from pathlib import Path

import pytest

from tests.ec2.account import Account, moto_environment


@pytest.fixture(scope="package")
def endpoint() -> Iterator[str]:
    with pytest.MonkeyPatch.context() as patch:
        # moto's catalogue of images takes seconds to load for each test's fresh account.
        patch.setenv("MOTO_EC2_LOAD_DEFAULT_AMIS", "false")
        server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
        server.start()
        yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        server.stop()


@pytest.fixture
def account(endpoint: str, tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[Account]:
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in moto_environment(endpoint).items():
        monkeypatch.setenv(name, value)
    account = Account(tmp_path, monkeypatch)
    yield account
    account.stop_meddling()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(f"{endpoint}/moto-api/reset", data=b"").close()
