from contextlib import closing

import pytest

from tests.support.lms import Site


@pytest.fixture
def lms():
    with closing(Site().start()) as site:
        yield site
