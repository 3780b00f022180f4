"""The installed Lightning, torchmetrics and torch do what `lightning_draco.compat` relies on."""

import pytest

from tests import ranks
from tests.compat import machinery


@pytest.fixture(scope="module", params=machinery.NAMESPACES)
def verdicts(request):
    return ranks.run(lambda _: machinery.verdicts(request.param), 1)[0]


@pytest.mark.parametrize("name", machinery.CONTRACTS)
def test_contract(verdicts, name):
    if not machinery.CONTRACTS[name].applies:
        pytest.skip("The feature is refused with the installed versions.")
    if verdicts[name] is not None:
        pytest.fail(verdicts[name], pytrace=False)
