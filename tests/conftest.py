from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Path of a third-party record kept beside the checkout; skips the test without it."""

    def locate(relative):
        path = SHARED / relative
        if not path.exists():
            pytest.skip(f"{relative} is not beside the checkout")
        return path

    return locate
