import pytest

from tests.release.stored import RELEASES, label


@pytest.fixture(scope="module", params=RELEASES, ids=label)
def release(request):
    """The folder of what a release stored."""
    return request.param
